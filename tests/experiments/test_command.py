"""The experiments' command line: flags, folders, and one run from end to end."""

import json
import subprocess
import sys

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from experiments.command import fresh_folder, latest_folder, main
from experiments.data import TINY, simulate
from experiments.flags import parser_for, sizes_from, trial_from
from experiments.tables.store import ROOT
from experiments.trial import PENDULUM, REACTION_DIFFUSION, WAVE, Trial


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("system", "flags", "name"),
    [
        (PENDULUM, "", "pendulum-incomplete-mlp"),
        (PENDULUM, "--physics complete --no-augment", "pendulum-complete"),
        (REACTION_DIFFUSION, "", "reaction-diffusion-incomplete-tiered"),
        (REACTION_DIFFUSION, "--physics none", "reaction-diffusion-none-convnet"),
        (WAVE, "--c-only --preset paper", "wave-incomplete-convnet"),
        (WAVE, "--stencil 4 --residual pointwise", "wave-incomplete-pointwise-stencil4"),
    ],
)
def test_flags_name_a_model(system, flags, name):
    assert trial_from(system, parser_for(system, "").parse_args(flags.split())).name == name


def test_flags_size_the_data():
    args = parser_for(WAVE, "").parse_args(["--frames", "30", "--test-runs", "2", "--steps", "7"])
    assert sizes_from(args) == {"steps": 30, "test": 2}


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--physics half", "incomplete"),
        ("--physics none --no-augment", "nothing to fit"),
        ("--c-only --physics true", "not allowed"),
        ("--residual convnet --no-augment", "not allowed"),
        ("--seed -1", "whole number"),
        ("--train-runs 0", "whole number from 1"),
        ("--learning-rate -1", "positive"),
        ("--resume", "no wave run to resume"),
    ],
)
def test_a_bad_flag_is_refused_and_leaves_nothing(flags, expected, capsys, tmp_path):
    assert main(WAVE, "", flags.split()) == 2
    message = capsys.readouterr().err
    assert expected in message and message.count("\n") == 1
    assert not list(tmp_path.glob("runs/*"))


def test_folders_count_up_and_the_latest_run_resumes():
    folders = [fresh_folder(WAVE) for _ in range(11)]
    assert [folder.name for folder in folders] == [f"wave-{n}" for n in range(1, 12)]
    for begun in folders[8:10]:
        (begun / "run.json").touch()
    assert latest_folder(WAVE).name == "wave-10"


def test_help_does_not_load_jax():
    code = "import sys, experiments.wave, experiments.tables.command; print('jax' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=ROOT).strip() == b"False"


def test_a_run_writes_its_scores_and_is_not_overwritten(tmp_path, capsys):
    flags = ["--preset", "tiny", "--physics", "complete", "--no-augment"]
    assert main(PENDULUM, "", flags) == 0
    run = tmp_path / "runs" / "pendulum-1"
    metrics = json.loads((run / "metrics.json").read_text())
    assert (run / "forecast.png").exists() and (run / "history.png").exists()
    assert metrics["train_seconds"] > 0 and metrics["residual_norm"] == 0

    period = 2 * np.pi / metrics["params"]["omega0"]
    assert metrics["param_error_percent"]["period"] == pytest.approx(100 * (period / 6 - 1))
    assert abs(period - 6) < 0.05 and abs(metrics["projection_error_percent"]["period"]) < 1e-4
    assert metrics["ln_mse"] == pytest.approx(metrics["log10_mse"] * np.log(10))

    def true_field(t, x):
        return x[1], -((np.pi / 3) ** 2) * np.sin(x[0]) - 0.2 * x[1]

    errors = [
        solve_ivp(true_field, (0, 20), one.x[0], t_eval=one.t[1:], rtol=1e-9).y.T - one.x[1:]
        for one in simulate(Trial(PENDULUM), TINY[PENDULUM]).test
    ]
    expected = np.mean(np.square(errors))
    assert metrics["true_model_ln_mse"] == pytest.approx(np.log(expected), abs=0.01)
    assert metrics["true_model_log10_mse"] == pytest.approx(np.log10(expected), abs=0.01)

    assert main(PENDULUM, "", [*flags, "--out", str(run)]) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert main(PENDULUM, "", [*flags, "--resume"]) == 0
    assert json.loads((run / "metrics.json").read_text()) == metrics
