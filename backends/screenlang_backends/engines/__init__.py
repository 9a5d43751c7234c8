"""Solvers for kinds of program that more than one family can compile to."""
