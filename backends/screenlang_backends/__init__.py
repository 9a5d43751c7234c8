"""The solvers behind screenlang. They see problem records only, and are not a public API."""
