"""Define result folders: their Parquet datasets, their manifest, atomic commits and SQL views.

A *dataset* is a subfolder of Parquet files with one schema. Each task writes one *part* file into each of its
datasets, and the part of its *completion dataset* last. That file marks the task as complete: without it, the task's
other parts are ignored. The `inventory` records each file's size and digest, and `integrity` compares the folder with
it. `gpuqrs.resume` decides which rows are still valid and which work is missing.
"""
