"""Coefficients and responses of the papers' filters, in float64 on the host."""
