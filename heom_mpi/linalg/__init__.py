"""Sparse matrices, whole or shared by rows, and the solvers for them."""
