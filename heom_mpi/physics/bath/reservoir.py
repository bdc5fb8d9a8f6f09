"""One reservoir of electrons: a hybridization with its own chemical potential and temperature."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from heom_mpi._types import Array, ArrayFunction, Matrices, Points
from heom_mpi.physics.bath.shapes import Hybridization

REMEMBERED = 8  # evaluations of Delta; more take memory, and fewer repeat slow transforms


@dataclass(frozen=True, eq=False)
class Reservoir:
    """A bath on an impurity of so many ``flavours``, filled to ``mu`` at a ``temperature``.

    ``parts`` pairs disjoint tuples of flavours with the hybridization matrix among them. Their
    frequencies count from the ``voltage``, which ``mu`` includes. Reservoirs share their modes with
    those of the same ``group``, and with no others.
    """

    flavours: int
    parts: tuple[tuple[tuple[int, ...], Hybridization], ...]
    temperature: float
    mu: float = 0.0
    voltage: float = 0.0
    group: int = 0
    _known: dict[bytes, Array] = field(default_factory=dict, repr=False)

    def shifted(self, voltage: float) -> "Reservoir":
        """Returns the reservoir with its band and its mu raised by a further voltage."""
        if not voltage:
            return self
        return replace(self, mu=self.mu + voltage, voltage=self.voltage + voltage, _known={})

    @property
    def reached(self) -> list[int]:
        """Returns the flavours of all parts, in their order."""
        return [flavour for flavours, _ in self.parts for flavour in flavours]

    def placed(self, matrices: Array) -> Array:
        """Returns a file's matrices among all flavours; they repeat as its shapes do in parts."""
        reached = np.array(self.reached)
        repeated = np.kron(np.eye(len(reached) // matrices.shape[-1]), matrices)
        whole = np.zeros((*matrices.shape[:-2], self.flavours, self.flavours), repeated.dtype)
        whole[..., reached[:, None], reached] = repeated
        return whole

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
                evaluated[id(shape)] = shape.delta(z - self.voltage)
            total[:, np.array(flavours)[:, None], flavours] = evaluated[id(shape)]
        return total

    @property
    def reach(self) -> float:
        """Returns a bound on the distance from mu, or 0, within which Gamma has its structure."""
        offsets = abs(self.mu - self.voltage) + abs(self.voltage)
        return max(shape.reach for _, shape in self.parts) + offsets


def submatrix(function: ArrayFunction, chosen: Sequence[int], offset: float) -> ArrayFunction:
    """Returns the function z -> function(z + offset), cut to the chosen rows and columns."""
    return lambda z: function(z + offset)[:, np.array(chosen)[:, None], chosen]
