"""What every family is made of: models, solutions, the solve loop, constraints and errors."""
