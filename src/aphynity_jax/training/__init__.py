"""Algorithm 1, and the fits and sweeps built on it."""
