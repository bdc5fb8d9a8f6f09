"""The static susceptibility chi(q) of a self-consistent paramagnet.

``bubble.py`` has the lattice's part, ``heom/response/static.py`` the impurity's, and
``bethe_salpeter.py`` joins them. ``refinement.py`` chooses the solves, and finds the errors.
"""
