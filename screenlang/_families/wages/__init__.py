"""Continuous wage contracts under moral hazard."""
