"""Provide the public functions: on signals in memory, for whole jobs, and on their results."""
