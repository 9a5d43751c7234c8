"""Working with many solves, and with users' files."""
