"""Classify the beats that the `learned` detector found, and the rhythms that they form."""
