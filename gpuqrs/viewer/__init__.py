"""Serve a local, read-only web page for browsing a result folder, from its leaderboards down to the ECG."""
