"""Measurements: reading, preparing and cutting them."""
