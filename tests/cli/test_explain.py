import json

import numpy as np
import pytest

from aphynity_jax.cli.main import main

MODEL = """\
import aphynity_jax as ap

physics = ap.Physics(lambda t, x, u, p: p["c1"] * x, ("n",), params={"c1": ap.Param(0.5, lower=0)})
residual = None
settings = ap.Settings(starts=1, substeps=1)
"""


@pytest.mark.slow
def test_the_completed_model_is_fitted_as_it_is(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    t, start = np.linspace(0, 8, 81), np.linspace(0.1, 3, 6)[:, None]
    logistic = 2 / (1 + (2 / start - 1) * np.exp(-0.8 * t))
    noise = 0.002 * np.random.default_rng(0).standard_normal(logistic.shape)
    np.savez("data.npz", t=t, x=(logistic + noise)[..., None])
    (tmp_path / "model.py").write_text(MODEL)
    assert main(["fit", "model.py", "data.npz", "--out", "run"]) == 0
    assert main(["explain", "run", "--term", "log(n - 1)"]) == 2
    assert "'log(n - 1)' is not finite" in capsys.readouterr().err
    assert main(["explain", "run"]) == 0
    record = json.loads((tmp_path / "run/explanation.json").read_text())
    assert record["terms"] == {"n": {"n**2": pytest.approx(-0.4, rel=0.01)}}
    assert record["intervals"]["c1"] == pytest.approx([0.8, 0.8], rel=0.01)

    assert main(["fit", "run/completed/model.py", "data.npz", "--out", "again"]) == 0
    params = json.loads((tmp_path / "again/metrics.json").read_text())["params"]
    assert params == pytest.approx({"c1": 0.8, "c2": -0.4}, rel=0.01)


@pytest.mark.slow
def test_a_confounded_fit_leads_with_the_refitted_value(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    t, start = np.linspace(0, 8, 41), np.linspace(0.1, 3, 5)[:, None]
    logistic = 2 / (1 + (2 / start - 1) * np.exp(-0.8 * t))
    noise = 0.002 * np.random.default_rng(0).standard_normal(logistic.shape)
    np.savez("data.npz", t=t, x=(logistic + noise)[..., None])
    model = MODEL.replace("None", "ap.Residual(network=ap.MLP((4,)))").replace(
        "starts=1", "steps=50"
    )
    (tmp_path / "model.py").write_text(model)
    command = ["fit", "model.py", "data.npz", "--out", "run", "--resume"]
    assert main([*command, "--no-explain"]) == 0
    assert not (tmp_path / "run/explanation.json").exists()
    assert json.loads((tmp_path / "run/metrics.json").read_text())["params"]["c1"] < 0.4
    with monkeypatch.context() as broken:
        broken.setattr("aphynity_jax.runs.physical_values.explain", lambda *_: 1 / 0)
        assert main(command) == 0
    assert "missing term failed: ZeroDivisionError" in capsys.readouterr().err

    assert main(command) == 0
    first = next(
        line for line in capsys.readouterr().out.splitlines() if line.strip().startswith("c1")
    )
    assert float(first.split()[1]) == pytest.approx(0.8, rel=0.01)
    stored = json.loads((tmp_path / "run/metrics.json").read_text())
    assert stored["params"]["c1"] == pytest.approx(0.8, rel=0.01)
