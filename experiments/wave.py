"""Fit and score the damped wave."""

import sys

from experiments.command import main
from experiments.trial import WAVE

if __name__ == "__main__":
    sys.exit(main(WAVE, __doc__))
