"""Score each peak by the waveform around it: the first stage of the `learned` detector."""
