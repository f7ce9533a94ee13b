"""What `study` and `design` share: optimisers by name, problems, and running searches as tasks."""
