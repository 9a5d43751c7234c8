"""The SymPy formulas in which a problem's functions reach a solver."""
