"""Choose the most likely sequence of beats among the scored candidates of the `learned` detector."""
