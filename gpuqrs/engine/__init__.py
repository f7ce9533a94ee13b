"""Provide the building blocks of detectors: batches of rows, shared filter stages and peak selection."""
