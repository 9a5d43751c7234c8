"""Kinds of program that more than one family compiles to."""
