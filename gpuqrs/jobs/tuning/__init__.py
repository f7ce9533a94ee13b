"""The parts of `tune`, which a study of a detector's error uses too."""
