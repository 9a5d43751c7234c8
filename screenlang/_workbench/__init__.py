"""Working with many solves: comparisons, sweeps and reports."""
