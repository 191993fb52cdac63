import numpy as np
import pytest
from numpy.testing import assert_allclose

import aphynity_jax as ap
from benchmarks.populations import linear_elimination, saturable_table


@pytest.mark.slow
def test_saturable_elimination_is_found_as_a_law_of_each_subjects_rate():
    physics, conc = linear_elimination(), np.linspace(1, 25, 9)
    data = ap.read_data(saturable_table(60, np.random.default_rng(0)), physics)
    found = ap.explain(ap.fit(physics, data, None))
    assert found.verdict == "formula" and list(found.laws) == ["ke"]
    assert_allclose(eval(found.laws["ke"], vars(np) | {"conc": conc}), 2 / (4 + conc), rtol=0.1)
