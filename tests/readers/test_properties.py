"""However a table is spelled or damaged, the reader gives the right numbers or a refusal."""

import warnings
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from aphynity_jax.errors import AphynityError, AphynityWarning
from aphynity_jax.readers.describe import describe
from aphynity_jax.readers.options import Options

seeded = settings(
    max_examples=150,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
# Among any floats at all, some rightly pass for an instrument's overload.
FILL = ".*looks like a fill value"
values = st.one_of(
    st.floats(allow_infinity=False),
    st.integers(-2000, 2000).map(float),
    st.integers(-(10**6), 10**6).map(lambda n: n / 1000),
)


@st.composite
def tables(draw):
    """The numbers, the lines that spell them, and their decimal mark."""

    def pick(*choices):
        return draw(st.sampled_from(choices))

    rows = draw(st.lists(st.tuples(values, values), max_size=8))
    rows.insert(draw(st.integers(0, len(rows))), (1.0, 2.0))
    numbers = np.column_stack([np.arange(len(rows)) * pick(1, 0.125, 1000), rows])
    separator = pick(",", ";", "\t", "|", " ")
    decimal, quote, pad = pick(".", ","), pick("", '"'), pick("", " ")
    quote = '"' if decimal == separator else quote
    missing = pick("NaN", "NA", "n/a", "nan" if separator == " " else "")
    exponent, end = pick(False, True), pick("", separator)

    def spell(value):
        text = f"{value:.17E}" if exponent else repr(value).removesuffix(".0")
        return missing if np.isnan(value) else text.replace(".", decimal)

    def line(cells):
        return (separator + pad).join(f"{quote}{cell}{quote}" for cell in cells) + end

    lines = pick([], ["Swing test"], ["# rig 4, day 2", ""], ["Exported 2024-01-31", "Gain: 12"])
    lines = [*lines, line(pick(("t", "x", "v"), ("Time", "X", "V"), ("t(s)", "x[m]", "v(m/s)")))]
    lines += pick([], [line(["s", "m", "m/s"])])
    for row in numbers.tolist():
        lines += [line(map(spell, row)), *pick([], [], [""], ["# 3 notes"])]
    return numbers, lines, decimal


@seeded
@given(tables(), st.sampled_from(["\n", "\r\n"]), st.sampled_from(["utf-8-sig", "utf-16", "ascii"]))
def test_a_well_formed_table_gives_its_numbers(read, table, newline, encoding):
    warnings.filterwarnings("ignore", FILL)
    numbers, lines, decimal = table
    content = newline.join(lines).encode(encoding)
    try:
        # Some of the numbers that are drawn look like fill values.
        (run,) = read(content, missing="NaN")
    except AphynityError as error:
        assert decimal == "," and "--decimal" in str(error)
        (run,) = read(content, decimal=",", missing="NaN")
    assert_array_equal(np.column_stack([run.t, run.x]), numbers)


@seeded
@given(tables(), st.data())
def test_text_in_place_of_a_number_is_never_passed_over(read, table, data):
    warnings.filterwarnings("ignore", FILL)
    numbers, lines, _ = table
    (row,) = np.flatnonzero((numbers[:, 1:] == (1, 2)).all(axis=1))[:1]
    rows = [i for i, line in enumerate(lines) if line.lstrip('"')[:1].isdigit()]
    head, _, tail = lines[rows[row]].rpartition("2")
    lines[rows[row]] = head + data.draw(st.sampled_from(["oops", "2x", "<<2", "2..", "0x2"])) + tail
    with pytest.raises(AphynityError):
        read("\n".join(lines))


scraps = st.one_of(
    st.sampled_from([*",;\t \n\r\"'#%.-:e0\0\ufeff", "nan", "t", "x", "1:02", "2024-01-01", "²"]),
    st.text(max_size=3),
)


@seeded
@given(
    tables(),
    st.lists(st.tuples(st.integers(0, 200), st.integers(0, 30), scraps), max_size=6),
    st.sampled_from([{}, {"dt": 1.0}, {"trajectory": 1}, {"time_format": "%d"}, {"decimal": ","}]),
)
def test_a_damaged_table_is_read_or_refused(read, tmp_path, table, edits, options):
    text = "\n".join(table[1])
    for place, lost, scrap in edits:
        place %= len(text) + 1
        text = text[:place] + scrap + text[place + lost :]
    with warnings.catch_warnings(action="ignore", category=AphynityWarning):
        try:
            for run in read(text, **options):
                assert (run.t[1:] >= run.t[:-1]).all() and not np.isinf(run.x).any()
        except AphynityError as error:
            # The net for damaged binary files must not be what catches a fault of ours.
            assert error.__cause__ is None
    with suppress(AphynityError):
        describe(tmp_path / "rig.csv", Options(**options))
