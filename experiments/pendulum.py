"""Fit and score the damped pendulum."""

import sys

from experiments.command import main
from experiments.trial import PENDULUM

if __name__ == "__main__":
    sys.exit(main(PENDULUM, __doc__))
