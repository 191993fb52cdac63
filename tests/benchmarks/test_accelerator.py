import json

import pytest

from aphynity_jax.errors import AphynityError
from benchmarks import accelerator, on_device


@pytest.mark.slow
def test_a_task_that_runs_out_of_time_is_recorded_and_the_next_goes_on(tmp_path, monkeypatch):
    monkeypatch.setattr(accelerator, "isolated", lambda *_: {"device": "Abacus"})
    within, file = accelerator._within, tmp_path / "figures.json"
    monkeypatch.setattr(
        accelerator, "_within", lambda s, name, args: within(s * (name == "sweep"), name, args)
    )
    flags = ["--platform", "cpu", "--small", "--json", str(file), "--only", "wave_step", "sweep"]
    assert accelerator.main(flags) == 2
    found = json.loads(file.read_text())
    assert "stopped after 0 s" in found["wave_step"]["failure"]
    assert (found["sweep"]["members"], found["sweep"]["diverged"]) == (2, 0)


def test_a_device_that_rounds_its_results_is_caught(monkeypatch):
    assert on_device.agreement("pendulum", "cpu")["gradient_difference"] == 0
    exact, types = on_device._computed, iter(("float16", "float32"))

    def rounded(*given):
        kind = next(types)
        return [part.astype(kind).astype("float32") for part in exact(*given)]

    monkeypatch.setattr(on_device, "_computed", rounded)
    with pytest.raises(AphynityError, match="does not compute what the CPU does"):
        on_device.agreement("pendulum", "cpu")
