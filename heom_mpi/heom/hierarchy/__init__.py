"""The HEOM hierarchy: its unknowns, its generator Lambda, and its source and probe vectors.

An auxiliary density operator (ADO) is labelled by a set of indices, each a mode of the bath. Its
tier is the number of those indices, and tier 0 is the density matrix rho. An unknown is one matrix
element of one ADO. ``generator.py`` has the equations.

A whole sector is numbered by counting. ``AdoGraph`` counts the ADOs that can follow each prefix of
indices, and ``Sector`` does so for the unknowns of one charge sector. An unknown's number is a sum
of such counts, so no rank keeps a table of them: ``counting.c`` turns rows into ADOs, and their
*links*, the entries of Lambda between two unknowns, back into numbers. ``Reduction`` folds the rows
by symmetry. No Python loop runs over unknowns.

A selection cannot be counted, so ``Orbits`` lists its unknowns in a hash table. ``links.c`` gives
their entries of Lambda, and ``search.c`` their neighbours. All C files take the terms of Lambda
from ``terms.h``, and tests compare the listed hierarchy with the counted one.
"""
