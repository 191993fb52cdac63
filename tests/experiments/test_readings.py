"""The long runs of the `paper` preset, at tiny sizes, and their page."""

import json

import pytest

from experiments.readings import page
from experiments.readings.command import CURVES, main
from experiments.tables.store import ROOT


def test_the_page_matches_the_curves():
    published = (ROOT / "docs" / page.PAGE).read_text("utf-8")
    assert published == page.render(CURVES), "Run: python -m experiments.readings --only"


def test_a_reading_shows_its_best_validation_and_where_it_ended(tmp_path):
    rows = [(0, 1.0, 90), (5000, -3.0, -40), (5100, -7.0, 2), (5200, -6.0, 1)]
    keys = ("step", "validation_ln_mse", "period")
    lines = (json.dumps(dict(zip(keys, row, strict=True))) for row in rows)
    (tmp_path / "code.jsonl").write_text("\n".join(lines))
    assert "| -3.00; 40.0 % | -7.00; 2.0 % | 5,200, and then not finite |" in page.render(tmp_path)


def test_tiny_curves_cannot_replace_the_published_ones(capsys):
    assert main(["--tiny", "--only", "code"]) == 2
    assert "--out" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::aphynity_jax.AphynityWarning")
def test_both_systems_train_from_their_starts(tmp_path):
    flags = ["--tiny", "--seconds", "1", "--batch-size", "2", "--out", str(tmp_path)]
    assert main([*flags, "--only", "code", "diffusion"]) == 0
    swing, diffusion = (page.read_curve(tmp_path, name) for name in ("code", "diffusion"))
    assert list(swing["step"]) == [0, 5, 10]
    assert swing["multiplier"][-1] > swing["multiplier"][0] == 1
    # sigmoid(-2) / 100, against the true 0.001 and 0.005.
    assert (diffusion["a"][0], diffusion["b"][0]) == pytest.approx((19.2, -76.16))
    assert (tmp_path / page.FIGURE).exists()
