"""Steps 3 to 5 of a solve: scatter the frequency points, solve them, and join them to curves.

``spectra.py`` yields the tasks of one column of G. They lead down to ``linalg/product.c``:

    shifted:          ``shifted.py``, ``Lanczos.run``, ``Pairs.advance``
    ksp, projection:  ``points.py`` or ``projection.py``, ``Solvers.solve``, ``Splitting.multiply``
"""
