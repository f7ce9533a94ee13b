"""Ingest, evaluate, design, denoise, stress and tune: the only code that knows Dask."""
