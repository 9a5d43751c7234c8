"""Reading users' tables, ratings and model files, and writing results."""
