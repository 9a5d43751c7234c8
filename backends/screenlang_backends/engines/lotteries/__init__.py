"""Dantzig-Wolfe decomposition for lotteries over grids."""
