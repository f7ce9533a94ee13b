"""What a result folder has already, what is left to do, and what failed."""
