"""Read ECG files, with one module for each format. Every reader yields the same `Record`."""
