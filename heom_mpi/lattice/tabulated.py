"""A density of states given as a table."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heom_mpi._types import Array
from heom_mpi.bath.piecewise import PiecewiseLinear
from heom_mpi.lattice.analytic import transport_function_of


@dataclass(frozen=True, eq=False)
class TabulatedBand:
    """``density`` has unit weight.

    Without ``velocities``, Phi is that of the Bethe-like relation. ``given`` is the user's table,
    if this one has its dips filled or fewer nodes.
    """

    density: PiecewiseLinear
    velocities: PiecewiseLinear | None = None
    given: "TabulatedBand | None" = None

    @classmethod
    def normalised(
        cls, energies: Array, values: Array, velocities: PiecewiseLinear | None = None
    ) -> "TabulatedBand":
        weight = PiecewiseLinear(energies, values).moments(1)[0]
        return cls(PiecewiseLinear(energies, values / weight), velocities)

    @cached_property
    def mean(self) -> float:
        return float(self.density.moments(2)[1])

    @cached_property
    def variance(self) -> float:
        return float(self.density.moments(3, self.mean)[2])

    @cached_property
    def edges(self) -> tuple[float, float]:
        values = self.density.values
        present = self.density.nodes[np.convolve(values > 1e-7 * values.max(), [1, 1, 1])[1:-1] > 0]
        return float(present[0]), float(present[-1])

    def hilbert(self, zeta: Array) -> Array:
        return self.density.hilbert(zeta)

    def transport_function(self) -> PiecewiseLinear:
        if self.velocities is not None:
            return self.velocities
        energies = np.union1d(self.density.nodes, np.linspace(*self.edges, 1000))
        return transport_function_of(energies, self.density(energies), 1)
