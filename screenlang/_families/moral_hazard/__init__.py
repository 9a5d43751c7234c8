"""Moral hazard with lotteries over actions and consumption."""
