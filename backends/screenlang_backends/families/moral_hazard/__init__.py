"""Solvers and reference formulations for moral hazard with lotteries."""
