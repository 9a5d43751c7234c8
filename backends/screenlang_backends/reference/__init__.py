"""What the cvxpy and Pyomo formulations of every family share."""
