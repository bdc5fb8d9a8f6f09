"""One impurity solve, as rank 0 leads it."""
