"""Clusters, pools, task planning and progress: the only code that knows Dask."""
