"""A sparse matrix whose rows several ranks share, and the passes over it."""
