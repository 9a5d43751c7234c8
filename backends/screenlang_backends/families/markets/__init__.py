"""Solvers and reference formulations for Nash-bargaining markets."""
