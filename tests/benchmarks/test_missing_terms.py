from types import SimpleNamespace

import numpy as np
import pytest

import aphynity_jax as ap
from benchmarks import missing_terms, sindy


def test_only_an_interval_that_is_far_off_misleads():
    def judged(low, high):
        found = SimpleNamespace(verdict="", confident=True, terms={}, intervals={"k": (low, high)})
        record = missing_terms.judged(found, {"k": 1.0, "absent": 2.0})
        return record["covered"], record["intervals"], record["misled"]

    assert judged(0.9, 1.1) == (1, 1, False)
    assert judged(1.01, 1.02) == judged(1.1, 1.5) == (0, 1, False)
    assert judged(1.1, 1.12) == (0, 1, True)


def test_with_nothing_removed_a_term_counts_as_wrong():
    common = {"tool": "aphynity", "variant": "complete", "confident": True, "intervals": 2}
    records = [
        common | {"terms": {}, "covered": 2, "seconds": 3},
        common | {"terms": {"x": ["x"]}, "misled": 1, "seconds": 7},
    ]
    table = missing_terms.table(records)
    assert "| Nothing removed | aphynity | 1 of 2 | 1 | 1 | 2 of 4 | 5 |" in table


def test_pysindy_is_given_the_known_term():
    pytest.importorskip("pysindy", reason="The peers extra is not installed.")
    t, start = np.linspace(0, 8, 100), np.array([[0.1], [3.0]])
    logistic = 2 / (1 + (2 / start - 1) * np.exp(-0.8 * t))
    logistic += 0.002 * np.random.default_rng(0).normal(size=logistic.shape)
    data = ap.read_data({"t": t, "x": logistic[..., None]}, ap.Physics(abs, ("x",)))

    def evaluate(term, states, x):
        return eval(term, {"sin": np.sin, "cos": np.cos, "x": x[0]}) + 0 * x[0]

    known = [{"state": "x", "term": "x", "fixed": False}]
    assert sindy.search(data, known, evaluate)[0] == {"x": ["x**2"]}
