"""Generate ECG and noise for the demo, stress tests, benchmarks and training."""
