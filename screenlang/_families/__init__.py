"""One package for each kind of model. No family imports another."""
