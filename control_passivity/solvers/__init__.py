"""The optimization algorithms, one to a file."""
