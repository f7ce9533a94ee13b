"""Format results as terminal tables, figures, an HTML report and the material for a paper."""
