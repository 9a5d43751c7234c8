"""Solvers and reference formulations for screening problems."""
