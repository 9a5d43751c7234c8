"""Solvers and reference formulations for continuous wage contracts."""
