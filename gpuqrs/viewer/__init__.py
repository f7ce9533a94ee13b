"""A local, read-only page for browsing a result folder down to the ECG."""
