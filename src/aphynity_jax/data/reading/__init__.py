"""Reading measurements from files, DataFrames and arrays."""

from aphynity_jax.data.reading.read import read_data

__all__ = ["read_data"]
