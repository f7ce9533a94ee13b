"""Other people's detectors, and the process that runs them."""
