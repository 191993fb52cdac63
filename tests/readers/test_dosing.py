"""Columns of impulses, and dosing tables."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

import aphynity_jax as ap

pytestmark = pytest.mark.filterwarnings("error::aphynity_jax.AphynityWarning")

HEADER = "ID,TIME,AMT,DV,EVID,MDV,WT"
ROWS = ("7,0,100,.,1,1,60", "7,1,.,2.5,0,0,.", "7,2,.,9,0,1,.", "7,12,.,0.5,0,0,.")
ROWS += ("7,12,50,0,1,1,.", "8,0,80,0,1,1,70", "8,3,0,1.5,0,0,70")


def model(**options):
    options = {"observed": ("conc",), "inputs": ("WT",), "impulses": {"gut": "dose"}} | options
    return ap.Physics(lambda t, x, u, p: -x, options.pop("states", ("gut", "conc")), **options)


@pytest.fixture
def read(tmp_path):
    def read(header=HEADER, rows=ROWS, physics=None, **options):
        (tmp_path / "trial.csv").write_text("\n".join([header, *rows]))
        return ap.read_data(tmp_path / "trial.csv", physics or model(), **options)

    return read


@pytest.fixture
def table(read):
    """For a table whose rows have spaces between them, and a model with no inputs by default."""

    def table(text, options=(), **about):
        header, *rows = text.split()
        return read(header, rows, model(**{"inputs": ()} | about), **dict(options))

    return table


def doses(run, column=0):
    given = run.amounts[:, column] != 0
    return list(zip(run.t[given].tolist(), run.amounts[given, column].tolist(), strict=True))


def samples(run, column=0):
    taken = ~np.isnan(run.x[:, column])
    return list(zip(run.t[taken].tolist(), run.x[taken, column].tolist(), strict=True))


def with_column(name, values):
    return f"{HEADER},{name}", [f"{row},{v}" for row, v in zip(ROWS, values, strict=True)]


def test_a_dosing_table_needs_no_options(read):
    first, second = data = read()
    assert (data.names, data.inputs, data.impulses) == (("trial:7", "trial:8"), ("WT",), ("dose",))
    assert_array_equal(first.t, [0, 1, 2, 12, 12])
    assert_array_equal(first.x[:, 0], [np.nan, 2.5, np.nan, 0.5, np.nan])
    assert_array_equal(first.amounts[:, 0], [100, 0, 0, 0, 50])
    assert_array_equal(second.u, [[70], [70]])


def test_without_flags_only_a_zero_beside_a_dose_is_no_measurement(read):
    (run,) = read("ID TIME AMT DV", ["1 0 5 0", "1 1 . 0", "1 2 5 3"], model(inputs=()))
    assert_array_equal(run.x[:, 0], [np.nan, 0, 3])


@pytest.mark.parametrize("name", ["SS", "LIMIT"])
def test_a_column_that_is_not_honoured_is_refused_by_name(read, name):
    with pytest.raises(ap.AphynityError, match=f"row 6, column '{name}': {name} .*not supported"):
        read(*with_column(name, "....2.."))


@pytest.mark.parametrize(("name", "values"), [("RATE", "0.00000"), ("CMT", "1222112")])
def test_such_a_column_is_read_where_it_changes_nothing(read, name, values):
    assert read(*with_column(name, values))[0].amounts.sum() == 150


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("8,4,ten,.,1,1,70", "row 9, column 'AMT'.*'ten'"),
        ("8,4,10,.,5,1,70", "row 9, column 'EVID'.*0 to 4"),
        ("8,4,10,1,0,0,70", "row 9, column 'AMT'.*EVID is not 1"),
    ],
)
def test_a_faulty_row_is_refused(read, row, cause):
    with pytest.raises(ap.AphynityError, match=cause):
        read(rows=(*ROWS, row))


@pytest.mark.parametrize("header", ["AMT", "AMOUNT", "DOSE"])
def test_doses_that_the_model_does_not_read_are_refused(table, header):
    with pytest.raises(
        ap.AphynityError, match=f"row 2, column '{header}'.*does not read.*impulses="
    ):
        table(f"ID,TIME,{header},conc 1,0,5,. 1,1,.,2", impulses=None)


def test_subjects_stay_apart_where_the_model_has_no_doses(table):
    data = table("ID,TIME,DV,MDV 1,0,3,0 1,1,2,0 2,2,5,0 2,3,4,0", impulses=None)
    assert [run.t.tolist() for run in data] == [[0, 1], [2, 3]]


def test_a_dose_in_every_row_is_a_covariate(table):
    text = "ID,TIME,DOSE,conc 1,0,5,3 1,1,5,2 2,0,0,0 2,1,0,0"
    assert len(table(text, {"trajectory": "ID"}, impulses=None)) == 2
    text = "ID,TIME,AMT,DOSE,DV 1,0,5,5,. 1,1,.,5,2"
    with pytest.raises(ap.AphynityError, match=r"column 'AMT'.*--column dose=AMT"):
        table(text)
    assert doses(table(text, {"columns": {"dose": "AMT"}})[0]) == [(0, 5)]


def test_doses_under_another_header_and_columns_in_memory_are_checked_too():
    columns = {"ID": [1, 1], "TIME": [0, 1], "DOSE": [5, 0], "DV": [0, 2], "WT": [60, 60]}
    assert_array_equal(ap.read_data(columns, model())[0].x[:, 0], [np.nan, 2])
    with pytest.raises(ap.AphynityError, match="column 'SS'"):
        ap.read_data(columns | {"SS": [1, 0]}, model())


def test_stacked_arrays_hold_the_amounts_after_the_inputs():
    u = np.array([[[60, 5], [60, np.nan], [60, 2]]])
    (run,) = ap.read_data({"t": np.arange(3), "x": np.ones((1, 3, 1)), "u": u}, model())
    assert_array_equal(np.c_[run.u, run.amounts], [[60, 5], [60, 0], [60, 2]])


@pytest.mark.parametrize(
    ("text", "noise"),
    [
        ("t,conc 0,5 1,0.2 2,<0.15", None),
        ("t;conc 0;5 1;0,2 2;<0,15", None),
        ("t,conc,CENS 0,5,0 1,0.2,0 2,0.15,1", None),
        ("t,conc,BLQ 0,5,no 1,0.2,no 2,0.15,yes", None),
        ("t,conc,blq 0,5,0 1,0.2,0 2,0.075,1", ap.Noise(below=0.15)),
        ("t,conc,BLQ 0,5,0 1,0.2,0 2,,1", ap.Noise(below=0.15)),
        ("t,conc 0,5 1,0.2 2,BLQ", ap.Noise(below=0.15)),
        ("t,conc,lloq 0,5,0.1 1,0.2,0.1 2,0,0.15", ap.Noise(below="lloq")),
    ],
)
def test_each_spelling_of_a_limit_gives_the_limit_and_its_side(table, text, noise):
    (run,) = table(text, impulses=None, noise=noise)
    assert_allclose(np.c_[run.x, run.side], [[5, 0], [0.2, 0], [0.15, -1]], rtol=1e-6)


def test_an_upper_limit_an_unstated_one_and_a_flag_that_is_none(table):
    assert_array_equal(table("t,conc 0,>9 1,5", impulses=None)[0].side, [[1], [0]])
    with pytest.warns(ap.AphynityWarning, match="taken as 0.2, the least"):
        assert table("t,conc,BLQ 0,5,0 1,0.2,0 2,0,1", impulses=None)[0].x[2] == pytest.approx(0.2)
    with pytest.raises(ap.AphynityError, match="row 3, column 'CENS'"):
        table("t,conc,CENS 0,5,0 1,0.1,2", impulses=None)


def test_an_engineers_rate_and_id_are_no_items(table):
    (run,) = table("t,kick,conc,rate 0,1,0,3 1,0,2,-4", impulses={"gut": "kick"})
    assert (doses(run), samples(run)) == ([(0, 1)], [(0, 0), (1, 2)])


@pytest.mark.parametrize(
    ("header", "options"),
    [
        ("ID,TIME,AMT,DV,ADDL,II", {}),
        ("#ID,time,amt,dv,addl,ii", {}),
        ("ID,TIME,AMOUNT,Y,ADDL,II", {}),
        ("ID,TIME,DOSE,CONC,ADDL,II", {}),
        ("who,TIME,mg,level,ADDL,II", {"trajectory": 1, "columns": {"dose": "mg", "conc": 4}}),
    ],
)
@pytest.mark.parametrize("interval", ["12", "12:00"])
def test_additional_doses_are_those_written_out(table, header, options, interval):
    rows = (
        f"1,10,15,0,2,{interval} 1,15,.,25.7,.,. 1,20,10,.,0,0 1,22,.,9,.,. 2,0,5,.,0,0 2,1,.,4,.,."
    )
    first, second = table(f"{header} {rows}", options)
    assert doses(first) == [(10, 15), (20, 10), (22, 15), (34, 15)]
    assert (samples(first), doses(second)) == ([(15, 25.7), (22, 9)], [(0, 5)])
    # The sample at 22 is a trough, and an implied dose has the line of the row that implies it.
    assert first.lines.tolist() == [2, 3, 4, 5, 2, 2]


def test_rounding_does_not_put_a_trough_after_its_dose(table):
    (run,) = table("TIME,AMT,DV,ADDL,II 0,1,.,3,0.7 2.1,.,5,.,.")
    assert 3 * 0.7 < 2.1 and run.t[-2:].tolist() == [2.1, 2.1] and run.x[-2, 0] == 5


def followed(run, rate):
    """What each sample would read, by SciPy's solver between the run's impulses."""
    amount = 0.0
    found = []
    for i, t in enumerate(run.t):
        if i and t > run.t[i - 1]:
            span = (run.t[i - 1], t)
            amount = solve_ivp(lambda _, y: -rate(y), span, [amount], rtol=1e-9, atol=1e-12).y[
                0, -1
            ]
        found += [] if np.isnan(run.x[i, 0]) else [amount]
        amount += run.amounts[i, 0]
    return found


@pytest.mark.parametrize(("item", "value"), [("RATE", 50), ("DUR", 2), ("TINF", 2)])
@pytest.mark.parametrize("k", [0.1, 3, 50])
def test_an_infusion_gives_the_closed_form(table, item, value, k):
    t = np.array([0.1, 1, 2, 2.05, 7.5, 8])
    rows = " ".join(f"{time},.,1,.,.,." for time in t)
    (run,) = table(f"TIME,AMT,DV,{item},ADDL,II 0,100,.,{value},1,6 {rows}")
    since = np.maximum(t - [[0], [6]], 0)
    during = np.minimum(since, 2)
    exact = np.sum(50 / k * (1 - np.exp(-k * during)) * np.exp(-k * (since - during)), axis=0)
    assert_allclose(followed(run, lambda y: k * y), exact, rtol=2e-4)
    assert run.amounts.sum() == pytest.approx(200)


def test_a_peak_and_a_trough_after_an_infusion_are_fitted(read):
    t = np.array([0.5, 24])
    exact = 100 / 0.5 / 0.2 / 10 * (1 - np.exp(-0.2 * 0.5)) * np.exp(-0.2 * (t - 0.5))
    rows = (
        f"{i},0,{100 * i},.,0.5 {i},0.5,.,{i * exact[0]},. {i},24,.,{i * exact[1]},."
        for i in (1, 2, 3)
    )
    physics = ap.Physics(
        lambda t, x, u, p: -p["k"] * x,
        ("conc",),
        start={"conc": 0.0},
        impulses={"conc": ("AMT", lambda u, p: 1 / p["volume"])},
        params={"k": ap.Param(0.1, lower=0.0), "volume": ap.Param(5.0, lower=0.0)},
    )
    data = read("ID,TIME,AMT,DV,DUR", " ".join(rows).split(), physics)
    assert ap.fit(physics, data, None).params == pytest.approx({"k": 0.2, "volume": 10}, rel=1e-3)


def test_an_infusion_into_a_saturating_model(table):
    def rate(y):
        return 60 * y / (20 + y)

    (run,) = table("TIME,AMT,DV,RATE 0,100,.,50 1,.,1,. 2,.,1,.")
    exact = solve_ivp(lambda _, y: 50 - rate(y), (0, 2), [0], t_eval=[1, 2], rtol=1e-9).y[0]
    assert_allclose(followed(run, rate), exact, rtol=3e-3)


def test_a_rate_that_the_model_reads_is_its_own(table):
    (run,) = table("ID,TIME,AMT,DV,RATE 1,0,5,.,2 1,1,.,3,0", inputs=("RATE",))
    assert (doses(run), run.u[:, 0].tolist()) == ([(0, 5)], [2, 0])


def test_intervals_and_rates_are_converted_to_the_clocks_unit(table):
    (run,) = table("TIME(h),AMT(mg),DV,ADDL,II(days) 0,1,.,1,2 1,.,5,.,.")
    assert doses(run) == [(0, 1), (48, 1)]
    (run,) = table("TIME(h),AMT(mg),DV,RATE(mg/min) 0,120,.,1 1,.,5,.")
    assert run.amounts[run.t < 1].sum() == pytest.approx(60)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("TIME,AMT,DV,ADDL 0,1,.,2", "'ADDL'.*in II"),
        ("TIME,AMT,DV,ADDL,II 0,1,.,1.5,2", "'ADDL'.*whole number"),
        ("TIME,AMT,DV,RATE 0,1,.,-2", "'RATE'.*negative"),
        ("TIME,AMT,DV,RATE 0,.,1,2", "'RATE'.*needs a dose"),
        ("TIME,AMT,DV,RATE,DUR 0,10,.,2,1", "'RATE'.*only one"),
        ("TIME,AMT,DV,ADDL,II 2024-01-01T08:00,1,.,1,2", "'ADDL'.*times that are numbers"),
        ("TIME,AMT,DV,EVID,CMT 0,.,.,2,-3", "'CMT'.*empties"),
        ("TIME,AMT,DV,CMT 0,1,.,2", "'CMT'.*--column dose=CMT=2"),
        ("TIME,AMT,DV,CMT 0,1,.,conc", "'CMT'.*--column dose=CMT=conc"),
        ("TIME,AMT,DV,DVID 0,.,1,2 1,.,1,1", "'DVID'.*--column conc=DVID="),
    ],
)
def test_what_cannot_be_followed_is_refused_at_its_cell(table, text, cause):
    with pytest.raises(ap.AphynityError, match=rf"trial\.csv, row 2, column {cause}"):
        table(text)


def test_implied_doses_count_toward_the_limit_on_rows(table):
    with pytest.raises(ap.AphynityError, match="10,000,000 rows"):
        table("TIME,AMT,DV,ADDL,II 0,1,.,1e12,1")


TWO_WAYS = {"states": ("gut", "cp", "pca"), "observed": ("cp", "pca")}
TWO_WAYS |= {"impulses": {"gut": "oral", "cp": "iv"}}


@pytest.mark.parametrize(
    ("items", "codes", "columns"),
    [
        ("CMT", "1 3 2 3 2", {}),
        ("CMT", "1.0 3.0 2.0 3.0 2.0", {}),
        ("cmt", "Gut pca cp pca cp", {}),
        ("CMT,DVID", "1,0 2,2 2,1 2,2 2,0", {}),
        ("cmt,dvid", "gut,cp .,pca .,cp .,pca cp,cp", {}),
        ("ADM,YTYPE", "1,. .,2 .,1 .,2 2,.", {}),
        ("CMT", "4 9 1 9 1", {"oral": "CMT=4", "iv": "CMT=1", "cp": "CMT=1", "pca": "CMT=9"}),
        ("ADM,analyte", "1,. .,PCA .,CP .,PCA 2,.", {}),
    ],
)
def test_each_dose_and_sample_goes_where_its_row_says(table, items, codes, columns):
    rows = ("1,0,100,.", "1,0,0,90", "1,1,0,5", "1,1,0,80", "1,2,30,0")
    text = " ".join(f"{row},{code}" for row, code in zip(rows, codes.split(), strict=True))
    (run,) = table(f"ID,TIME,AMT,DV,{items} {text}", {"columns": columns}, **TWO_WAYS)
    assert (doses(run, 0), doses(run, 1)) == ([(0, 100)], [(2, 30)])
    assert (samples(run, 0), samples(run, 1)) == ([(1, 5)], [(0, 90), (1, 80)])


def test_one_compartment_needs_no_name_and_other_outputs_are_named(table):
    text = "id,time,amt,dv,cmt 1,0,100,.,depot 1,1,0,5,conc 1,1,0,90,pca"
    with pytest.warns(ap.AphynityWarning, match="row 4, column 'cmt'.*passed over"):
        (run,) = table(text)
    assert (doses(run), samples(run)) == ([(0, 100)], [(1, 5)])
    assert samples(table(text, {"columns": {"conc": "cmt=pca"}})[0]) == [(1, 90)]


def test_one_name_cannot_follow_two_compartments(table):
    with pytest.raises(ap.AphynityError, match=r"column 'CMT'.*a name of its own"):
        table("TIME,AMT,DV,CMT 0,1,.,1 1,2,.,2", impulses={"gut": "AMT", "conc": "AMT"})


def test_flags_apply_to_the_column_that_is_read(table):
    rows = "0,100,0,0,1,1 1,0,1.6,5,0,0 2,0,0,7,2,0 3,0,4,lost,0,1 4,0,2,8,0,0"
    assert samples(table(f"TIME,AMT,DV,CONC,EVID,MDV {rows}")[0]) == [(1, 5), (4, 8)]


@pytest.mark.parametrize("reset", ["1,0,50,.,4,.,.,.", "1,0,.,.,3,.,.,. 1,0,50,.,1,.,.,."])
def test_a_reset_begins_a_run_and_cancels_the_doses_to_come(table, reset):
    text = (
        f"ID,TIME,AMT,DV,EVID,ADDL,II,WT 1,0,9,.,4,5,4,70 1,6,.,2,0,.,.,. {reset} 1,1,.,3,0,.,.,."
    )
    first, second = data = table(text, inputs=("WT",))
    assert data.names == ("trial:1", "trial:1 (2)")
    assert (doses(first), doses(second), samples(second)) == ([(0, 9), (4, 9)], [(0, 50)], [(1, 3)])
    assert second.u[0, 0] == 70
    with pytest.warns(ap.AphynityWarning, match="row 4, column 'EVID'.*parameters of its own"):
        table(text, params={"k": ap.Param(1.0, population=True)})


@pytest.mark.parametrize(
    "rows",
    [
        ("C,ID,TIME,AMT,DV", ".,1,0,9,.", "C,1,1,7,55", ".,1,2,.,3", "C,see,the,notes,."),
        ("C,ID,TIME,AMT,DV", "C first look", ",1,0,9,.", "C a remark, of two cells", ",1,2,.,3"),
        ("ID,TIME,AMT,DV,C", "1,0,9,.,.", "1,1,7,55,C", "1,2,.,3,."),
        ("ID,TIME,AMT,DV", "1,0,9,.", "C 1,1,7,55", "C a remark", "1,2,.,3"),
    ],
)
def test_rows_marked_c_are_comments(read, rows):
    (run,) = read(rows[0], rows[1:], model(inputs=()))
    assert (doses(run), samples(run)) == ([(0, 9)], [(2, 3)])


def test_a_label_that_starts_with_c_is_no_comment_in_silence(table):
    rows = "ID,TIME,AMT,DV {0},0,9,. {0},1,.,3 C1,0,9,. C1,1,.,3"
    assert [len(table(rows.format(other))) for other in ("B1", "C2")] == [2, 2]
    with pytest.warns(ap.AphynityWarning, match="row 4, column 'ID'.*comments"):
        assert len(table(rows.format(1))) == 1


@pytest.mark.parametrize(
    ("header", "times"),
    [
        ("TIME", "8:00 9:30 34:00"),
        ("TIME", "8 9:30:00 34"),
        ("DATE,TIME", "1,8 1,9.5 2,10"),
        ("DATE,TIME", "0,8:00 0,9:30 1,10:00"),
        ("DAY,TIME", "1,8:00 1,9:30 2,10:00"),
        ("DAY,TIME", "1,8 1,9.5 2,34"),
        ("DATE,TIME", "10-1-86,8:00 10-1-86,9:30 10-2-86,10:00"),
        ("DAT1,TIME", "1/10/1986,8 1/10/1986,9.5 2/10/1986,10"),
        ("Date,Time", "2024-02-29,08:00 2024-02-29,09:30 2024-03-01,10:00"),
    ],
)
def test_times_are_hours_from_the_subjects_first_midnight(table, header, times):
    text = "ID,{},AMT,DV 1,{},9,. 1,{},.,5 1,{},.,1".format(header, *times.split())
    (run,) = table(text)
    assert (run.t.tolist(), run.dated) == ([8, 9.5, 34], False)


def test_an_ambiguous_date_takes_the_format_that_its_refusal_names(table):
    text = "ID,Date,TIME,AMT,DV 1,01.02.2024,8:00,9,. 1,02.02.2024,10:00,.,5"
    with pytest.raises(ap.AphynityError, match=r"'Date'.*ambiguous.*'%d\.%m\.%Y'"):
        table(text)
    assert table(text, {"time_format": "%d.%m.%Y"})[0].t.tolist() == [8, 34]
    (run,) = table(text, {"time_format": "%d.%m.%Y %H:%M"})
    assert run.dated and np.diff(run.t).tolist() == [26 * 3600]


def test_a_date_is_not_added_to_hours_that_run_on(table):
    with pytest.warns(ap.AphynityWarning, match="'DATE' is passed over"):
        assert table("ID,DATE,TIME,AMT,DV 1,1,0,9,. 1,2,24,.,5")[0].t.tolist() == [0, 24]


def test_an_id_that_is_used_again_is_another_subject(table):
    text = "ID,TIME,AMT,DV 1,0,9,. 1,1,.,5 2,0,9,. 2,1,.,4 1,{},5,. 1,3,.,2"
    data = table(text.format(0))
    assert data.names == ("trial:1", "trial:2", "trial:1 (2)")
    assert (doses(data[2]), samples(data[2])) == ([(0, 5)], [(3, 2)])
    with pytest.warns(ap.AphynityWarning, match="row 6, column 'ID'.*used again"):
        assert len(table(text.format(2))) == 3


@pytest.mark.parametrize(
    "rows",
    [
        "1,0,9,. 2,0,9,. 1,1,.,5 2,1,.,4 1,2,.,3 2,2,.,2",
        "1,0,9,. 2,0,9,. 1,1,.,5 1,2,.,3 2,1,.,4 2,2,.,2",
    ],
)
def test_rows_in_the_order_of_time_or_of_their_kind_keep_their_subjects(table, rows):
    data = table(f"ID,TIME,AMT,DV {rows}")
    assert [samples(run) for run in data] == [[(1, 5), (2, 3)], [(1, 4), (2, 2)]]


def test_a_table_in_memory_or_in_a_workbook_is_read_as_its_text_is(read, tmp_path):
    rows = ["C,ID,DATE,TIME,AMT,DV,ADDL,II,CMT", ",1,1,8:00,9,,2,12,1", "C,1,1,9:00,,7,,,2"]
    rows += [",1,2,9:30,,3,,,2"]
    frame = pd.read_csv(io.StringIO("\n".join(rows)))
    frame.to_excel(tmp_path / "trial.xlsx", index=False)
    for source in (frame, frame.to_dict("list"), tmp_path / "trial.xlsx"):
        (run,) = ap.read_data(source, model(inputs=()))
        assert (doses(run), samples(run)) == ([(8, 9), (20, 9), (32, 9)], [(33.5, 3)])
