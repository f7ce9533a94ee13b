"""Choose the most likely sequence of beats among the candidates: the fourth stage of the `learned` detector."""
