"""Resolve the optimisers and problems of `study` and `design`, and run their searches as tasks."""
