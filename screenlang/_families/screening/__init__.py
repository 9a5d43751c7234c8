"""Multidimensional screening with quasi-linear utility."""
