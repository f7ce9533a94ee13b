"""Minimise functions with population optimisers, and solve the Riesz filter design exactly."""
