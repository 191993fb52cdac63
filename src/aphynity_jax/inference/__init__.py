"""The one objective, its least-squares solver, the comparison of models, and uncertainty."""
