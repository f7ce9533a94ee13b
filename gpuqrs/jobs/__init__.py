"""Run the pipeline's jobs, such as `evaluate`, `stress` and `tune`, each of which has one module.

`gpuqrs.ingestion` chooses a job's signals, `gpuqrs.resume` finds what is left to do, and `worker` holds the code that
runs inside a task. These terms are used throughout:

item
    What a detector is run on: one lead of a record, or several leads of a record that are to be fused.
unit
    One piece of work to do on every item, such as one detector variant, or one variant under one noise at one SNR.
beat list
    The beats that one unit found in one item.
part
    The name that a task's Parquet files share, one in each dataset that it writes.
completion dataset
    The dataset whose file a task writes last, which marks the task as complete.
"""
