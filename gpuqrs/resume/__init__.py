"""Resume work in a result folder: find which rows are still valid, which are stale and which are missing.

`runs` locks the folder and cleans up after an interrupted run, and `repair` sets damaged tasks aside.

`staleness` compares the rows of a completion dataset
with the signals and the work units (`units`) that a run asks for. `row_edits` withdraws, renames and amends written
rows, through the `journal`, which makes such edits survive a crash. `origins`, `record_metadata`, `requested` and
`failures` keep the bookkeeping datasets up to date.
"""
