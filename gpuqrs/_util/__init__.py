"""Provide small helpers for files, paths, keys, rows and text, which any layer may use."""
