"""Fit and score the FitzHugh-Nagumo reaction-diffusion system."""

import sys

from experiments.command import main
from experiments.trial import REACTION_DIFFUSION

if __name__ == "__main__":
    sys.exit(main(REACTION_DIFFUSION, __doc__))
