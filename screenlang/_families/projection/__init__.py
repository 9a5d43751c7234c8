"""Projection on convex and b-convex functions."""
