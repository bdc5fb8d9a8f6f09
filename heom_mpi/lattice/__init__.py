"""Densities of states and their Hilbert transforms."""
