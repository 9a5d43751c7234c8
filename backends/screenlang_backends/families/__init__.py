"""Each family's own algorithms and reference formulations. No family imports another."""
