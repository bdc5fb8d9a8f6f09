"""Array types. ``Array`` is for what may be real or complex, or has no one shape."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
RealArray = NDArray[np.float64]
IntArray = NDArray[np.signedinteger[Any]]

RealGrid = np.ndarray[tuple[int], np.dtype[np.float64]]  # ascending real frequencies or times
Points = np.ndarray[tuple[int], np.dtype[Any]]  # frequencies z, real or above the real axis
Operator = np.ndarray[tuple[int, int], np.dtype[Any]]  # a matrix on the impurity's Fock space
Matrices = np.ndarray[tuple[int, int, int], np.dtype[np.complex128]]  # (z, flavour, flavour)
# Indexed (spin, frequency, orbital, orbital), and (spin, frequency, orbital).
SpinMatrices = np.ndarray[tuple[int, int, int, int], np.dtype[np.complex128]]
SpinSpectra = np.ndarray[tuple[int, int, int], np.dtype[np.float64]]

ArrayFunction = Callable[[Array], Array]
