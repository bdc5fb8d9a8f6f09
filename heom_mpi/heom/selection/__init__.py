"""Chooses the unknowns one by one, by their effect on G and on the averages.

``selector.py`` runs the rounds. Each goes from ``targets.py`` through ``solutions.py`` and
``effects.py`` to ``choice.py``, which gives the next set.

The elements are those in the basis of occupations, which needs fewer than the local eigenbasis or
whole spin multiplets. If orbitals mix, each column of G has a set of its own. Modes of nearly one
weight then belong to no single orbital, so even a mixing of 1% enlarges a selection by a third.

A balanced mode may decay only through others. A set that lacks those leaves its pairs slow, and a
steady state in a Mott insulator's bath then takes five times the iterations.
"""
