"""Rebuild the weights of the `learned` detector. Run `python -m training --help`."""
