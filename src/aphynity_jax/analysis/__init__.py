"""Scores, plots and explanations of a fitted model."""
