"""One reservoir of electrons: a hybridization with its own chemical potential and temperature."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from heom_mpi._types import Array, ArrayFunction, Matrices, Points
from heom_mpi.physics.bath.shapes import Hybridization

REMEMBERED = 8  # evaluations of Delta; more take memory, and fewer repeat slow transforms


@dataclass(frozen=True, eq=False)
class Reservoir:
    """A bath on all ``flavours`` of the impurity, filled to ``mu`` at a ``temperature``.

    ``parts`` pairs disjoint tuples of flavours with the hybridization matrix among them.
    """

    flavours: int
    parts: tuple[tuple[tuple[int, ...], Hybridization], ...]
    temperature: float
    mu: float = 0.0
    _known: dict[bytes, Array] = field(default_factory=dict, repr=False)

    def delta(self, z: Points) -> Matrices:
        """Returns Delta(z), indexed (z, flavour, flavour).

        The latest results are kept, since a table's Delta is costly, and often asked for again.
        """
        key = np.asarray(z, dtype=complex).tobytes()
        if key not in self._known:
            if len(self._known) == REMEMBERED:
                del self._known[next(iter(self._known))]
            self._known[key] = self._evaluated(z)
        return self._known[key].copy()

    def _evaluated(self, z: Points) -> Array:
        """Returns Delta(z), for which a hybridization that several parts share is called once."""
        total = np.zeros((len(z), self.flavours, self.flavours), dtype=complex)
        evaluated: dict[int, Array] = {}
        for flavours, shape in self.parts:
            if id(shape) not in evaluated:
                evaluated[id(shape)] = shape.delta(z)
            total[:, np.array(flavours)[:, None], flavours] = evaluated[id(shape)]
        return total

    @property
    def reach(self) -> float:
        """Returns a bound on the distance from mu within which Gamma has its structure."""
        return max(shape.reach for _, shape in self.parts) + abs(self.mu)


def submatrix(function: ArrayFunction, chosen: Sequence[int], offset: float) -> ArrayFunction:
    """Returns the function z -> function(z + offset), cut to the chosen rows and columns."""
    return lambda z: function(z + offset)[:, np.array(chosen)[:, None], chosen]
