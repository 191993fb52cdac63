"""The command behind the figures on doses and populations."""

from argparse import Namespace
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from benchmarks import populations

THEOPHYLLINE = Path(__file__).parents[3] / "shared" / "data" / "theophylline" / "Theoph.csv"


def test_the_saturable_subjects_follow_their_equation():
    class Typical:
        """Draws that are all at their centre."""

        def lognormal(self, mean, sd, shape):
            return np.ones(shape)

        def __getattr__(self, name):
            return getattr(np.random.default_rng(0), name)

    table = populations.saturable_table(1, Typical())
    t, first = table["TIME"], table["AMT"][0] / 10
    exact = solve_ivp(lambda t, c: -2 * c / (4 + c), (0, t[-1]), [first], t_eval=t, rtol=1e-9)
    np.testing.assert_allclose(table["DV"][1:], exact.y[0, 1:], rtol=1e-5)


@pytest.mark.skipif(not THEOPHYLLINE.is_file(), reason="The theophylline data are absent.")
@pytest.mark.filterwarnings("ignore::aphynity_jax.errors.AphynityWarning")
@pytest.mark.slow
def test_theophylline_agrees_with_nlme():
    lines = list(populations.theophylline(Namespace(data=THEOPHYLLINE)))
    first, ka, cl, rest, pooled = (
        [float(word) for word in line.replace(",", "").split() if word[-1].isdigit()]
        for line in lines
    )
    assert first[1] == pytest.approx(-177.02, abs=1)
    np.testing.assert_allclose([ka[0], rest[0], cl[0]], [1.593, 0.0859, 0.0397], rtol=0.02)
    np.testing.assert_allclose([ka[1], cl[1], rest[1]], [0.644, 0.167, 0.709], rtol=0.1)
    np.testing.assert_allclose(pooled, [1.4907, 0.08012, 0.03884], rtol=0.005)
