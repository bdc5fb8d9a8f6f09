"""One impurity solve."""
