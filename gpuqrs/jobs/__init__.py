"""One file for each job. `inputs` finds its signals, `ledger` what is left to do, and `worker` does a task's share."""
