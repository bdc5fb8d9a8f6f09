"""The core of a selection: the unknowns that it keeps whatever their effect.

Tier 0 conserves the trace and gives G its weight. Tier 1 lets each of its elements decay, and gives
G its moments. But a mode that mixes orbitals has an element for nearly every pair of local states,
and most of those do nothing. So such a mode is whole only if it is among the strongest of its
block. Of the others, the core has the elements that a trace reads, alone or with one electron's
operator: they give the currents, the kinetic energy and the Hartree term.
"""

from collections.abc import Sequence

import numpy as np
import scipy

from heom_mpi._types import Array
from heom_mpi.heom.hierarchy.index_rule import IndexRule
from heom_mpi.heom.hierarchy.unknowns import Keys, tiers
from heom_mpi.physics.bath.modes import Modes
from heom_mpi.physics.model import fock


def whole_indices(rule: IndexRule, baths: Sequence[Modes]) -> Array:
    """Returns for each index whether the core has its whole ADO of tier 1."""
    species, mode, _ = rule.indices
    is_whole = np.zeros(len(mode), dtype=bool)
    for number, bath in enumerate(baths):
        is_whole |= (species // 2 == number) & np.isin(mode, _leading_modes(bath))
    return is_whole


def _leading_modes(bath: Modes) -> Array:
    """Returns the strongest modes that together reach every flavour; all, if there is one flavour.

    In the balanced basis, |c_k|^2 / 2 Re R_kk is the weight of mode k.
    """
    flavours = len(bath.coupling)
    if flavours == 1:
        return np.arange(len(bath))
    weighted = bath.coupling / np.sqrt(np.abs(bath.rates.diagonal().real))
    return scipy.linalg.qr(weighted, mode="r", pivoting=True)[-1][:flavours]


def in_core(keys: Keys, is_whole: Array, flavours: int) -> Array:
    """Returns for each key whether it is in the core, given the ``whole_indices``."""
    ket, bra = np.divmod(keys[:, -1], 2**flavours)
    is_read = fock.occupations(flavours).sum(axis=1)[ket ^ bra] < 2
    # The first slot is 0 in tier 0, and else holds an index plus one.
    return (tiers(keys) < 2) & (is_read | np.append(True, is_whole)[keys[:, 0]])
