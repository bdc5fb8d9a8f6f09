"""The flows between a dot and its leads, and their linear response to a change of a lead."""
