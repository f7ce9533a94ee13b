"""Compile kernels for the CPU with Numba."""
