"""Run tasks in this process or on a Dask cluster: plan them, start and check workers, assign GPUs and show progress.

This is the only package that imports Dask.
"""
