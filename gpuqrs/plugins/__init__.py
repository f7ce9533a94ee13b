"""Load and run external detectors: Python functions, command-line programs and folders of annotation files."""
