"""Choose the unknowns one by one, by their effect on the answer."""
