"""The HEOM hierarchy: its unknowns, its generator Lambda, and its source and probe vectors.

An auxiliary density operator (ADO) is labelled by a set of indices, each a mode of the bath. Its
tier is the number of those indices, and tier 0 is the density matrix rho. An unknown is one matrix
element of one ADO. ``generator.py`` has the equations.
"""
