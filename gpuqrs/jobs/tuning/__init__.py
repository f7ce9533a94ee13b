"""Split labelled records into folds by patient, and score a detector's parameters on them, for `tune`."""
