"""The tables: their rows, what is kept and run again, and the page."""

import json
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

from experiments.tables import schedule
from experiments.tables.claims import claim_lines
from experiments.tables.command import main, select
from experiments.tables.page import paper_values, render, render_claims, table_lines
from experiments.tables.rows import ROWS, TABLES, is_ours, printed_as
from experiments.tables.significance import compare
from experiments.tables.store import Store

SCORES = {
    "ln_mse": -1.0,
    "log10_mse": -1.0,
    "residual_norm": 1.0,
    "param_error_percent": {},
    "study": "pendulum",
    "runs": [1, 1, 1],
    "budget": "4",
    "machine": "cpu",
}
# Stands in for the measurement: notes each call, and fails for the Hamiltonian.
WORKER = f"""
import pathlib, sys
row, seed, _, out, _ = sys.argv[1:]
with pathlib.Path(out).with_name("calls").open("a") as calls:
    print(row, seed, file=calls)
if row == "pendulum-hamiltonian":
    raise MemoryError("no room")
print({json.dumps(SCORES)!r})
"""


@pytest.fixture
def tables(tmp_path, monkeypatch):
    """Runs the command, and gives its status and the (row, seed) pairs that it measured."""
    monkeypatch.setattr(schedule, "WORKER", (sys.executable, "-c", WORKER))

    def run(flags):
        (calls := tmp_path / "calls").write_text("")
        return main([*flags.split(), "--out", str(tmp_path)]), calls.read_text().splitlines()

    return run


def records_of(*entries):
    cost = {"cpu_seconds": 1, "peak_gb": 1}
    return {
        (row, seed): {"row": row, "seed": seed} | SCORES | cost | scores
        for seed, (row, scores) in enumerate(entries)
    }


def test_the_page_matches_the_records():
    store = Store.of("tuned")
    page = render(store.read(), store.page.parent)
    assert store.page.read_text("utf-8") == page, "Run: python -m experiments.tables --seeds 0"
    assert store.page.with_name("claims.md").read_text("utf-8") == render_claims(store.read())


def test_the_tables_have_the_papers_rows():
    counts = [len({printed_as(t) for t in one.rows if not is_ours(t)}) for one in TABLES.values()]
    assert counts == [26, 18, 30, 7, 7, 10]
    assert set(paper_values()) == {printed_as(t).name for t in ROWS.values() if not is_ours(t)}
    assert all(ROWS[trial.name] == trial for table in TABLES.values() for trial in table.rows)


def test_one_seed_of_everything_comes_first():
    jobs = schedule.jobs(select(None, None), None)
    assert [trial.name for trial, _ in jobs[: len(ROWS)]] == list(ROWS)
    names = [trial.name for trial, _ in jobs]
    rows = ("pendulum-none-mlp", "wave-none-convnet", "wave-varying-incomplete", "pendulum-true")
    assert [names.count(row) for row in rows] == [3, 3, 3, 1]


def test_a_failure_is_kept_and_retried_while_a_finished_row_is_not(tables, tmp_path):
    flags = "--row pendulum-hamiltonian pendulum-true-mlp --seeds 1"
    assert tables(flags) == (1, ["pendulum-hamiltonian 0", "pendulum-true-mlp 0"])
    records = Store.of("tuned", tmp_path).read()
    assert records["pendulum-hamiltonian", 0]["failure"] == "MemoryError: no room"
    assert 0 < records["pendulum-true-mlp", 0]["peak_gb"] < 100
    assert "| Hamiltonian | failed |" in (tmp_path / "results.md").read_text("utf-8")

    assert tables(flags) == (1, ["pendulum-hamiltonian 0"])
    assert tables("--table vanilla --row pendulum-true-mlp --seeds 2") == (
        0,
        ["pendulum-true-mlp 1"],
    )
    assert tables("--row pendulum-true-mlp --seeds 1 --again") == (0, ["pendulum-true-mlp 0"])
    assert tables("--row pendulum-true --preset tiny") == (2, [])


def test_a_row_that_another_process_holds_is_left_to_it(tables, tmp_path):
    with Store.of("tuned", tmp_path).lock("pendulum-true-seed0"):
        assert tables("--row pendulum-true wave-true") == (0, ["wave-true 0"])


def test_writers_at_once_lose_nothing(tmp_path):
    store = Store.of("tiny", tmp_path)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(store.keep, ({"row": "a", "seed": i, "x": np.inf} for i in range(12))))
    assert [float(record["x"]) for record in store.read().values()] == [np.inf] * 12


def test_only_the_tuned_preset_is_published(tmp_path):
    others = (Store.of("tiny"), Store.of("paper"), Store.of("tuned", tmp_path))
    assert all(store.file.parent == store.page.parent == store.folder for store in others)


@pytest.mark.parametrize(("flags", "valid"), [("--table 7", "vanilla"), ("--row x", "wave-true")])
def test_an_unknown_name_lists_the_valid_ones(tables, capsys, flags, valid):
    assert tables(flags) == (2, [])
    assert valid in capsys.readouterr().err


def test_a_row_shows_the_mean_and_spread_beside_the_paper():
    row = "pendulum-incomplete-mlp"
    seeds = [{"ln_mse": -e, "param_error_percent": {"period": 8 - e}} for e in (7, 8, 9)]
    line = list(table_lines([ROWS[row]], records_of(*((row, one) for one in seeds))))[-1]
    assert "| -8.00 ± 1.00 | -7.86 ± 0.60 | period 0.67 |" in line


def seeds_around(errors):
    """Three seeds of each row with a network, 0.1 apart."""
    spread = {True: (-0.1, 0, 0.1), False: (0,)}
    return records_of(
        *(
            (row, {"ln_mse": error + offset})
            for row, error in errors.items()
            for offset in spread[ROWS[row].has_network]
        )
    )


def test_a_claim_counts_where_it_holds_ties_and_fails():
    hybrids = {"incomplete": -2.0, "complete": -1.2, "true": 0.0}
    errors = {f"pendulum-{family}-mlp": error for family, error in hybrids.items()}
    records = seeds_around(errors | {f"pendulum-{family}": -1.0 for family in hybrids})
    claim = "| APHYNITY forecasts better than its physics alone |"
    assert f"{claim} 1 | 1 | 1 | 17 | `pendulum-true` |" in claim_lines(records, paper_values())
    del records["pendulum-incomplete-mlp", 0]
    assert f"{claim} 0 | 1 | 1 | 18 | `pendulum-true` |" in claim_lines(records, paper_values())


def test_the_best_rows_of_each_physics_are_bold():
    errors = {"mlp": -8.0, "mlp-derivative": -3.0, "mlp-fixed-lambda": -7.9, "scoped": -9.0}
    errors = {f"pendulum-incomplete-{row}": error for row, error in errors.items()}
    lines = list(table_lines([ROWS[row] for row in errors], seeds_around(errors)))[3:]
    assert ["| **-" in line for line in lines] == [True, False, True, False]


@pytest.mark.parametrize("sizes", [(3, 3), (3, 5), (4, 1)])
def test_rows_differ_where_scipys_t_test_says_so(sizes):
    rng, verdicts = np.random.default_rng(0), set()
    for _ in range(200):
        a, b = (rng.normal(rng.normal(scale=2), 1, size) for size in sizes)
        test = stats.ttest_ind(a, b) if len(b) > 1 else stats.ttest_1samp(a, b[0])
        verdicts.add(verdict := compare(list(a), list(b)))
        assert verdict == np.sign(test.statistic) * (test.pvalue < 0.05)
    assert verdicts == {-1, 0, 1}


def test_a_tiny_gap_ties_and_a_divergence_loses():
    assert compare([1.0, 1.0, 1.0], [1.005]) == 0
    assert compare([1.0], [1.02]) == -1
    assert compare([-np.inf, -12.0, -12.0], [-4.0, -4.1, -4.2]) == -1
    assert compare([-np.inf] * 3, [-np.inf] * 3) == 0
    assert compare([-9.0, -9.0, np.inf], [5.0, 6.0, 7.0]) == 1
