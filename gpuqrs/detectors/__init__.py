"""Implement the built-in detectors, each in a file or folder that follows its paper's block diagram."""
