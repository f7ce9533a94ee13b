"""Population optimisers, exact solvers for the Riesz design, and statistics over runs."""
