"""Propagation in time of a driven hierarchy, d(rho)/dt = -(Lambda_0 + sum_k f_k(t) Lambda_k) rho.

``experiment.py`` says what is done to the impurity, and ``waveforms.py`` has the functions f_k.
``equations.py`` turns that into matrices, and ``propagation.py`` integrates them.
"""
