"""What follows from a solution with no further solve: the result, its bands and its figures."""
