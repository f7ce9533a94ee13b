"""Beat matching by the rules of ANSI/AAMI EC57, and the statistics that follow from it."""
