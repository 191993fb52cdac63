"""The paper's Student t-test, which says whether two rows differ by more than their seeds do."""

import math
from collections.abc import Sequence
from statistics import fmean

from scipy.stats import t as student

LEVEL = 0.05
# Seeds that all end at one optimum agree to many digits, and would make any gap significant.
RESOLUTION = 0.01


def compare(a: Sequence[float], b: Sequence[float]) -> int:
    """-1 if `a` is the lower, 1 if `b` is, and 0 if they are equivalent.

    Each holds the natural logarithms of a figure, one for each seed. A single value is taken as
    exact, and a row that diverged with any seed loses to one that never did.
    """
    diverged_a, diverged_b = math.inf in a, math.inf in b
    if diverged_a or diverged_b:
        return diverged_a - diverged_b
    # A figure of zero, such as a rejected residual's norm, counts as a tenth of the least other.
    floor = min((x for x in (*a, *b) if x > -math.inf), default=0.0) - math.log(10)
    a, b = ([max(x, floor) for x in sample] for sample in (a, b))
    gap = fmean(a) - fmean(b)
    if abs(gap) <= math.log1p(RESOLUTION):
        return 0
    if random := [sample for sample in (a, b) if len(sample) > 1]:
        freedom = sum(len(sample) - 1 for sample in random)
        pooled = sum((x - fmean(sample)) ** 2 for sample in random for x in sample) / freedom
        error = math.sqrt(pooled * sum(1 / len(sample) for sample in random))
        if abs(gap) <= student.ppf(1 - LEVEL / 2, freedom) * error:
            return 0
    return 1 if gap > 0 else -1
