"""What detectors are written in: rows and batches, shared stages, and peak logic."""
