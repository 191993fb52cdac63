"""One data set of each kind in the benchmark of warnings."""

import pytest

from benchmarks.false_alarms import RIGHT, WRONG, warnings_of

pytestmark = pytest.mark.slow


def test_right_models_seldom_get_a_warning():
    assert sum(bool(warnings_of(kind, seed=0)) for kind in RIGHT.values()) <= 2


@pytest.mark.parametrize("name", WRONG)
def test_a_wrong_models_warning_names_the_cause(name):
    assert any(WRONG[name].cause in warning for warning in warnings_of(WRONG[name], seed=0))
