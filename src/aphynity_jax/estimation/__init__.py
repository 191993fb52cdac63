"""Least squares over shooting windows, for initial states and small models."""
