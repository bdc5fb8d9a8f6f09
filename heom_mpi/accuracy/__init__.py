"""The error budget, what to refine next, and the checks."""
