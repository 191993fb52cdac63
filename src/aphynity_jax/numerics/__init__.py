"""Solvers, rollouts, stencils and convolution."""
