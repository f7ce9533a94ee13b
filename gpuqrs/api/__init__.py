"""The public functions: on signals in memory, whole jobs, and their results."""
