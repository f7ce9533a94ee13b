"""From the sources that a user names to the signals that a job works on."""
