import numpy as np
import pytest

import aphynity_jax as ap


def test_a_bound_and_too_few_observations_are_warned_of():
    params = {"k": ap.Param(0.5, upper=0.9)}
    physics = ap.Physics(lambda t, x, u, p: -p["k"] * x, ("x",), params=params)
    t = np.linspace(0, 1, 6)
    data = ap.read_data({"t": t, "x": np.where(t == t[3], np.nan, np.exp(-t))}, physics)
    with pytest.warns(ap.AphynityWarning):
        bound, few = ap.fit(physics, data, None).warnings
    assert bound.startswith("k ended on one of its bounds")
    assert few.startswith("5 observations are too few")
