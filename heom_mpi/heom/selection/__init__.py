"""Chooses the unknowns one by one, by their effect on G and on the averages.

``selector.py`` runs the rounds. Each goes from ``targets.py`` through ``solutions.py`` and
``effects.py`` to ``choice.py``, which gives the next set.
"""
