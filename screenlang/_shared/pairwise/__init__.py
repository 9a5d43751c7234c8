"""Programs with a constraint for each pair of types: their proofs, units and check."""
