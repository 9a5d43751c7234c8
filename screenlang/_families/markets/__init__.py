"""Matching markets solved by Nash bargaining."""
