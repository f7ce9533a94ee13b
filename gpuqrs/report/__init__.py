"""Format results as terminal tables, figures, an HTML report and the material for a paper.

Throughout, `fetch` runs SQL on a result folder and returns the rows as dictionaries.
"""
