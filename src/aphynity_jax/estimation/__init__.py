"""Least squares by multiple shooting: for physical parameters, states and small networks."""
