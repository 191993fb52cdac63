"""Tables as loggers, instruments and statistics packages lay them out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from aphynity_jax.errors import AphynityError, AphynityWarning

NAN = np.nan


@pytest.mark.parametrize("fill", ["-9999", "-999.25", "+9.90000000E+37", "9999", "-32768"])
@pytest.mark.parametrize("form", ["state", "input", "stacked"])
def test_a_fill_value_is_left_out_unless_the_marks_are_named(read, fill, form):
    cells = ["1.5", fill, "1", "0.5"]
    source = "t,x,u\n" + "".join(f"{t},{cell},{cell}\n" for t, cell in enumerate(cells))
    if form == "stacked":
        source = {"t": np.arange(4), "x": np.array(cells, "f4")[None, :, None]}
    names = ("x", "u" if form == "input" else "")
    with pytest.warns(AphynityWarning, match=r"row [23].*fill value") as doubts:
        (guessed,) = read(source, *names)
    assert len(doubts) == 1 + (form == "input")
    with pytest.warns(AphynityWarning, match="as it stands") as doubts:
        (kept,) = read(source, *names, missing="NaN")
    assert kept.x[1, 0] == pytest.approx(float(fill))
    (run,) = read(source, *names, missing=str(doubts[0].message).rpartition("=")[2][:-1])
    for values in np.hstack([run.x, run.u, guessed.x, guessed.u]).T:
        assert_array_equal(values, [1.5, NAN, 1, 0.5])


def test_a_switch_that_is_on_at_999_stays_on(read):
    with pytest.warns(AphynityWarning, match="as it stands"):
        (run,) = read("t,x,u\n0,1,0\n1,2,999\n2,3,999\n3,2,0\n", "x", "u")
    assert_array_equal(run.u[:, 0], [0, 999, 999, 0])


def test_nines_among_their_like_are_data_and_words_may_be_missing(read):
    (run,) = read("t,x,v\n0,990,BLQ\n1,999,2\n2,985,.\n3,970,0\n", missing=["BLQ", 0])
    assert_array_equal(run.x.T, [[990, 999, 985, 970], [NAN, 2, NAN, NAN]])


@pytest.mark.parametrize("blank", [".", "0"])
def test_nonmem_rows_without_an_observation(read, blank):
    text = f"ID,TIME,AMT,DV,MDV\n1,0,100,{blank},1\n1,1,.,5,0\n2,0,50,{blank},1\n2,1,.,0,0\n"
    named = read(text, "c", "AMT", trajectory="ID", columns={"c": "DV"})
    for data in (read(text, "DV", "AMT"), named):
        assert_array_equal([run.x[:, 0] for run in data], [[NAN, 5], [NAN, 0]])
        assert_array_equal([run.u[:, 0] for run in data], [[100, NAN], [50, NAN]])


@pytest.mark.parametrize(
    ("header", "doubt"),
    [
        ("Sample time,T,x", None),
        ("x-axis,T,x\nsecond,Volt,Volt", None),
        ("T (s),P,x", None),
        ("Oven time,T,x", "reading 'Oven time' as the time"),
        ("T,P,x", "reading 'T' as the time"),
    ],
)
def test_a_temperature_is_not_taken_for_the_time_in_silence(read, header, doubt, recwarn):
    assert read(f"{header}\n0,300,1\n10,301,2\n", "x")[0].t.tolist() == [0, 10]
    assert doubt is None or doubt in str(recwarn.pop(AphynityWarning).message)


def test_an_oscilloscope_numbers_its_channels(read):
    text = "x-axis,1,2\nsecond,Volt,Volt\n+0.0E+00,+1.0E+00,+5.0E+00\n+1.0E-03,+2.0E+00,+4.0E+00\n"
    (run,) = read(text, columns={"x": "1", "v": "2"})
    assert (run.t.tolist(), run.x.tolist()) == ([0, 0.001], [[1, 5], [2, 4]])


def labview(x_columns, starts):
    text = f"LabVIEW Measurement\t\nMulti_Headings\tYes\nX_Columns\t{x_columns}\n"
    text += "***End_of_Header***\t\n"
    for start in starts:
        text += f"\t\nChannels\t2\t\t\nSamples\t2\t2\t\nX0\t{start},0E+0\t{start},0E+0\t\n"
        text += "Delta_X\t0,500000\t0,500000\t\n***End_of_Header***\t\t\t\nX_Value\tx\tv\tComment\n"
        for part in (0, 5):
            text += f"{start},{part}00000" * (x_columns == "One") + f"\t{start},{part}\t-1,0\n"
    return text


@pytest.mark.parametrize("x_columns", ["No", "One"])
def test_labview_segments_follow_one_another_or_are_runs(read, x_columns):
    (run,) = read(labview(x_columns, [3, 4]))
    assert run.t.tolist() == run.x[:, 0].tolist() == [3, 3.5, 4, 4.5]
    assert run.lines.tolist() == [12, 13, 21, 22]
    with pytest.raises(AphynityError, match="--trajectory segment"):
        read(labview(x_columns, [0, 0]))
    assert len(read(labview(x_columns, [0, 0]), trajectory="segment")) == 2


@pytest.mark.parametrize("by_time", [False, True])
def test_a_melted_table_gives_the_wide_one(read, by_time):
    values = np.random.default_rng(0).normal(size=(6, 4))
    wide = pd.DataFrame(values, columns=["x", "Rate", "u", "w"])
    wide = wide.assign(run=list("aaabbb"), time=[0, 1, 1, 0, 2, 3])
    wide.loc[4, "x"] = NAN
    long = wide.melt(["run", "time", "w"]).dropna()
    long = long.sort_values(["run", "time"], kind="stable") if by_time else long
    options = {"inputs": "u w", "trajectory": "run", "columns": {"v": "rate"}}
    for source in (long, long.to_csv(index=False)):
        data = read(source, **options)
        rows = np.vstack([np.column_stack([run.t, run.x, run.u]) for run in data])
        assert_array_equal(rows, wide[["time", "x", "Rate", "u", "w"]])
        assert (data[0].lines is None) == (source is long)


def test_a_tidy_table_keeps_each_value_with_its_deviation(read):
    text = "t,what,mean,sd,n\n0,x,1,.1,3\n0,v,2,.2,3\n1,v,3,.3,4\n"
    with pytest.raises(AphynityError, match="--values"):
        read(text)
    with pytest.raises(AphynityError, match=r"no 'u'.*holds: v, x"):
        read(text, inputs="u", values="mean")
    (run,) = read(text, values="mean", sd={"x": "sd", "v": "sd"})
    assert_array_equal([run.x, run.sd], [[[1, 2], [NAN, 3]], [[0.1, 0.2], [NAN, 0.3]]])
    assert run.lines.tolist() == [2, 4]


@pytest.mark.parametrize("other", ["Angle", "angle.", "angel", ""])
def test_a_misspelt_name_in_a_tidy_table_is_not_dropped_in_silence(read, other):
    with pytest.warns(AphynityWarning, match="row 3.*passed over"):
        read(f"t,name,value\n0,angle,1\n1,{other},2\n2,angle,3\n2,humidity,9\n3,angle,4\n", "angle")


def test_labelled_rows_of_one_time_are_not_replicates_in_silence(read):
    with pytest.warns(AphynityWarning, match="--trajectory subject"):
        read("t,subject,x\n0,a,5\n0,b,1\n1,a,4\n1,b,6\n", "x")


def test_the_limit_on_a_preamble_is_named(read):
    with pytest.raises(AphynityError, match="first 2,000 rows"):
        read("note\n" * 2100 + "t,x\n0,1\n", "x")
