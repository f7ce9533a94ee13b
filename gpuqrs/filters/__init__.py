"""Design the papers' filters and compute their responses, in float64 on the host."""
