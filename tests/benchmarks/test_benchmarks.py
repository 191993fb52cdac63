import json

import numpy as np
import pytest

from aphynity_jax.errors import AphynityError
from benchmarks import command, examples, page, steps
from benchmarks.agreement import check_agreement
from benchmarks.isolation import isolated

MACHINE = {"platform": "cpu", "device": "Abacus", "cores": 2, "memory_gb": 8.0, "jax": "0"}
MACHINE["peak_gflops"] = 100.0


@pytest.fixture
def pretend(monkeypatch):
    """Made-up measurements, to check what is made of them."""
    answers = {
        "machine.describe": MACHINE,
        "jax_step.measure": ({"step_seconds": 2.0, "peak_gb": 1.0, "gflops": 25.0}, "case"),
        "torch_step.measure": {
            "baseline_step_seconds": 6.0,
            "baseline_peak_gb": 4.0,
            "gradient_difference": 0.0,
        },
    }
    for module in (command, steps):
        monkeypatch.setattr(module, "isolated", lambda name, *arguments: answers[name])
    monkeypatch.setattr(command, "find_spec", lambda name: True)


def test_figures_are_added_by_name_and_a_baseline_too_large_is_skipped(pretend, tmp_path, capsys):
    file = tmp_path / "figures.json"
    for name in ("pendulum_step", "wave_step"):
        assert command.main(["--only", name, "--json", str(file)]) == 0
    pendulum, wave = json.loads(file.read_text()).values()
    assert [pendulum[key] for key in ("speedup", "memory_share", "share_of_peak")] == [
        3,
        0.25,
        0.25,
    ]
    assert wave["speedup"] is None
    assert "skipped: it needs about 18 GB" in capsys.readouterr().out


def test_refusals_name_the_remedy(pretend, tmp_path, capsys, monkeypatch):
    other = tmp_path / "other.json"
    other.write_text('{"mine": 1}')
    monkeypatch.setattr(command, "find_spec", lambda name: None)
    for flags, message in (
        (["--only", "wave_stp"], "Did you mean 'wave_step'"),
        (["--json", str(other)], "Name another file"),
        ([], "'.[bench]'"),
    ):
        assert command.main(flags) == 2
        assert message in capsys.readouterr().err
    assert other.read_text() == '{"mine": 1}'


def test_a_baseline_that_computes_something_else_is_refused():
    def gradient(c=1e-6, bias=1.0):
        return {"physics": {"c": c}, "network": {"layer1": {"kernel": np.ones(3), "bias": bias}}}

    case = {"loss": 1.0, "gradient": gradient(), "precision": "float64"}
    assert check_agreement(case, 1.0, gradient())["gradient_difference"] == 0
    for loss, other in ((1.01, {}), (1.0, {"c": 2e-6}), (1.0, {"bias": np.nan})):
        with pytest.raises(AphynityError, match="something else"):
            check_agreement(case, loss, gradient(**other))


def test_a_refusal_comes_back_from_a_measurements_process():
    with pytest.raises(AphynityError, match="something else"):
        same = {"physics": {"c": 1.0}}
        isolated(
            "agreement.check_agreement",
            {"loss": 1.0, "gradient": same, "precision": "float32"},
            2.0,
            same,
        )


def test_a_cases_figure_is_the_median_over_its_seeds_with_their_range(tmp_path):
    file = tmp_path / "figures.jsonl"
    fits = [("burgers", 0, 0.5), ("tanks", 0, 0.9), ("tanks", 1, 0.1), ("tanks", 2, 0.2)]
    rows = ({"case": case, "seed": seed, "scores": {"rmse": rmse}} for case, seed, rmse in fits)
    file.write_text("\n".join(map(json.dumps, rows)))
    assert examples.table(examples.read(file)).splitlines()[2:] == [
        "| tanks | rmse | 0.2 (0.1 to 0.9) |",
        "| burgers | rmse | 0.5 |",
    ]


def test_the_manual_shows_the_committed_figures():
    assert page.PAGE.read_text("utf-8") == page.page_text()
