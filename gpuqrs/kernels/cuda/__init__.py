"""Translate kernels into CUDA C++."""
