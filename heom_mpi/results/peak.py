"""The wave vector at which a lattice is nearest to order."""

from collections.abc import Mapping

import numpy as np

from heom_mpi._types import Array


def peak_of(parts: Mapping[str, Array]) -> int:
    """Returns where chi(q) is largest, or where 1 / chi has fallen furthest past a divergence."""
    if not np.any(parts["unstable"]):
        return int(np.argmax(parts["chi_q"]))
    with np.errstate(divide="ignore"):
        return int(np.argmin(np.where(parts["unstable"], 1 / parts["chi_q"], np.inf)))
