"""Match beats by the rules of ANSI/AAMI EC57, and compute statistics from the matches."""
