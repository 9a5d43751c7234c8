"""Lotteries over grids of actions, outputs and consumption, and their check."""
