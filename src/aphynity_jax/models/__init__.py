"""Physics, residuals and the forecaster that adds them."""
