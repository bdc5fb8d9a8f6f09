"""Ranks, and what they exchange. No other folder imports mpi4py.

Start with ``tasks.py``, which is all that the physics sees. ``scheduler.py`` carries its tasks out.
"""
