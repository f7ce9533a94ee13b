"""Read, detect, score and tabulate one task's signals on a worker."""
