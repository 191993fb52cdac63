"""Grey-box modelling."""
