"""A fitted model, and the folder that stores it."""
