"""The barrier method, working set and reference formulations for pairwise constraints."""
