import csv
import itertools
import shutil
from ast import literal_eval
from dataclasses import replace

import numpy as np
import pytest

import aphynity_jax as ap
from aphynity_jax.cli.main import Parser
from aphynity_jax.cli.sweep import add_sweep_options
from aphynity_jax.reporting.sweep_table import RATES
from aphynity_jax.training import sweep_chunks
from aphynity_jax.training.devices import Placement
from aphynity_jax.training.sweep_grid import axes_of, points_of
from aphynity_jax.training.training import Training
from experiments import sweep as experiment


def assert_is_fit(row, alone):
    assert row["diverged"] == alone.metrics["diverged"]
    assert row["epochs"] == len(alone.history["step"])
    assert row["params/k"] == pytest.approx(alone.params["k"], rel=1e-4)
    for name in ("validation_score", "residual_norm"):
        assert row[name] == pytest.approx(alone.metrics[name], rel=2e-3)


@pytest.mark.slow
def test_each_member_is_its_separate_fit_and_ends_by_itself(spring, swept):
    table = swept.found.table
    for row in table:
        settings = replace(spring.settings, learning_rate=row["learning_rate"])
        assert_is_fit(row, spring.fit(seed=row["seed"], settings=settings))
    assert [row["diverged"] for row in table] == [False] * 4 + [True] * 2
    scores = [row["validation_score"] for row in table[:4]]
    assert scores == sorted(scores)
    assert len({row["epochs"] for row in table[:4]}) > 1


@pytest.mark.slow
def test_other_guesses_and_multipliers_match_their_fit_too(spring):
    rates = {"multiplier": 3.0, "multiplier_rate": 0.1}
    table = spring.sweep(seed=range(3), guesses={"k": [0.3, 2.0]}, **rates).table
    physics = ap.Physics(spring.field, ("x", "v"), params={"k": ap.Param(0.3, lower=0.0)})
    alone = spring.fit(physics=physics, settings=replace(spring.settings, **rates), seed=2)
    assert_is_fit(next(row for row in table if (row["seed"], row["guess/k"]) == (2, 0.3)), alone)


def test_a_guess_that_gives_no_fit_is_marked(spring, swept, monkeypatch):
    def planned(model, rows, settings, guesses, usual=Training.of):
        if guesses["k"] > 100:
            raise ap.AphynityError("It is stiff.")
        return usual(model, rows, settings, guesses)

    monkeypatch.setattr(Training, "of", planned)
    with pytest.warns(ap.AphynityWarning, match="marked as diverged. It is stiff"):
        table = spring.sweep(**spring.GRID, guesses={"k": [1e9, 2.0]}).table
    assert table[0]["validation_score"] == swept.found.table[0]["validation_score"]
    assert {(row["guess/k"], row["diverged"], row["epochs"]) for row in table[6:]} == {(1e9, 1, 0)}


@pytest.mark.slow
def test_chunks_follow_the_memory(spring, swept, same_table, monkeypatch):
    sizes = []

    def train(members, *rest, usual=sweep_chunks.train):
        sizes.append(len(members))
        return usual(members, *rest)

    def spare_bytes(self):
        return int(2.5 * needs[-1])

    def bytes_of_one(*member, usual=sweep_chunks.bytes_of_one):
        needs.append(usual(*member))
        return needs[-1]

    needs = []
    monkeypatch.setattr(sweep_chunks, "train", train)
    monkeypatch.setattr(sweep_chunks, "bytes_of_one", bytes_of_one)
    monkeypatch.setattr(Placement, "spare_bytes", spare_bytes)
    same_table(spring.sweep(**spring.GRID).table, swept.found.table)
    assert sizes == [2, 2, 2]
    # At least the four units of each solver stage of each window, in four bytes.
    assert 4 * 4 * 47 * 5 * 4 < needs[0] < 2**21


def test_the_folder_is_the_best_members_run_with_the_table(spring, swept):
    first, loaded = swept.found.table[0], ap.load(swept.folder, spring.physics)
    assert loaded.params == swept.found.best.params
    assert loaded.params["k"] == pytest.approx(first["params/k"])
    settings = ap.Settings(**{name: loaded.settings[name] for name in RATES})
    assert all(settings.rate(name) == first[name] for name in RATES)
    assert loaded.settings["seed"] == first["seed"]
    with (swept.folder / "sweep.csv").open() as file:
        rows = [{name: literal_eval(c) for name, c in row.items()} for row in csv.DictReader(file)]
    assert rows == swept.found.table


def test_only_the_same_sweep_resumes(spring, swept, tmp_path):
    run = shutil.copytree(swept.folder, tmp_path / "run")
    assert spring.sweep(**spring.GRID, out=run, resume=True).table == swept.found.table
    with pytest.raises(ap.AphynityError, match=r"sweep.seed was \[0, 1\] and is now \[0, 2\]"):
        spring.sweep(**spring.GRID | {"seed": [0, 2]}, out=run, resume=True)
    with pytest.raises(ap.AphynityError, match="count was 6 and is now 3"):
        spring.sweep(**spring.GRID, sample=3, out=run, resume=True)
    with pytest.raises(ap.AphynityError, match="sweep was removed"):
        spring.fit(out=run, resume=True)
    spring.fit(out=run, overwrite=True)
    assert not (run / "sweep.csv").exists()


def test_a_sample_is_a_seeded_part_of_the_grid(spring):
    given = dict.fromkeys(RATES) | {"seed": range(4), "multiplier": np.array([1, 10, 100])}
    axes = axes_of(spring.physics, spring.settings, given, {"k": [1, 2]})

    def drawn(*how):
        points = points_of(axes, spring.settings, *how)
        return [(one.seed, one.settings.multiplier, one.guesses["k"]) for one in points]

    assert drawn(None, 0) == list(itertools.product(range(4), [1, 10, 100], [1, 2]))
    assert len(set(drawn(7, 0)) & set(drawn(None, 0))) == 7
    assert drawn(7, 0) == drawn(7, 0) != drawn(7, 1)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"seed": []}, "no values"),
        ({"seed": [0.5]}, "whole numbers"),
        ({"seed": [1, 1]}, "repeat"),
        ({"seed": range(10_001)}, "at most 10000"),
        ({"learning_rate": [0.1, -1]}, "positive"),
        ({"multiplier": "1,10"}, "list of values"),
        ({"guesses": {"kk": [1]}}, "Did you mean 'k'"),
        ({"guesses": {"k": [-1]}}, "outside its bounds"),
        ({"guesses": {"k": [[1, 2]]}}, "cannot be the guess"),
        ({"seed": [0, 1], "sample": 3}, "grid's 2 members"),
        ({"chunk": 0}, "chunk must be"),
        ({"residual": None}, "nothing to sweep"),
        ({"residual": ap.Residual.auto()}, "share one scope"),
    ],
)
def test_a_bad_sweep_is_refused_and_leaves_no_folder(spring, given, message, tmp_path):
    with pytest.raises(ap.AphynityError, match=message):
        spring.sweep(**given, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_flags_take_lists_and_ranges():
    add_sweep_options(parser := Parser())
    args = parser.parse_args(["--seed", "0-2,7", "--multiplier", "1:100:3", "--guess", "k=-1,2"])
    assert (args.seeds, args.multipliers) == ([0, 1, 2, 7], [1, 10, 100])
    assert args.guess == [("k", [-1, 2])]
    for bad in ("--seed=3-1", "--seed=a", "--multiplier=0:1:3", "--multiplier=1:2", "--guess=k"):
        with pytest.raises(ap.AphynityError, match="expected"):
            parser.parse_args([bad])


@pytest.mark.parametrize(
    ("flags", "field", "grid"),
    [
        ([], "angle", experiment.GRID),
        (
            ["--system", "wave", "--c-only", "--guess", "c=99,300"],
            "w",
            {"guesses": {"c": [99, 300]}},
        ),
    ],
)
def test_an_experiment_sweeps_its_own_model(flags, field, grid, tmp_path, monkeypatch):
    def sweep(physics, **given):
        assert physics.states[0] == field
        assert grid.items() <= given.items()
        raise KeyboardInterrupt

    monkeypatch.setattr("aphynity_jax.training.sweep.sweep", sweep)
    assert experiment.main([*flags, "--preset", "tiny", "--out", str(tmp_path / "run")]) == 130
