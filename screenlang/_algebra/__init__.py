"""Tracing of user functions, and what can be derived from a trace."""
