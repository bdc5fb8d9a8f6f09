"""Densities of states, and tight-binding models with their sums over k."""
