"""Derive tables from a result folder and its store: leaderboards, comparisons, error causes, HRV and statistics."""
