"""Nash bargaining over any convex feasible set."""
