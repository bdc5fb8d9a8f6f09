"""A density of states given as a table."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heom_mpi._types import Array
from heom_mpi.physics.bath.piecewise import PiecewiseLinear
from heom_mpi.physics.lattice.base import transport_function_of

NEGLIGIBLE_DENSITY = 1e-7  # of the peak; the band's edges lie where rho falls below it


@dataclass(frozen=True, eq=False)
class TabulatedBand:
    """A ``Band`` whose density of states is joined by straight lines between its nodes.

    ``density`` is rho(e), with unit weight. ``velocities`` is the transport function Phi(e), if it
    is known. ``given`` is the user's table, if this one has its dips filled or fewer nodes.
    """

    density: PiecewiseLinear
    velocities: PiecewiseLinear | None = None
    given: "TabulatedBand | None" = None

    @classmethod
    def normalised(
        cls, energies: Array, values: Array, velocities: PiecewiseLinear | None = None
    ) -> "TabulatedBand":
        """Returns the band whose rho(e) is these values, divided by their integral."""
        weight = PiecewiseLinear(energies, values).moments(1)[0]
        return cls(PiecewiseLinear(energies, values / weight), velocities)

    @cached_property
    def mean(self) -> float:
        """Returns int de rho(e) e."""
        return float(self.density.moments(2)[1])

    @cached_property
    def variance(self) -> float:
        """Returns int de rho(e) (e - mean)^2."""
        return float(self.density.moments(3, self.mean)[2])

    @cached_property
    def edges(self) -> tuple[float, float]:
        """Returns the nodes just beyond the first and last value that is not negligible."""
        values = self.density.values
        is_present = values > NEGLIGIBLE_DENSITY * values.max()
        present = self.density.nodes[np.convolve(is_present, [1, 1, 1])[1:-1] > 0]
        return float(present[0]), float(present[-1])

    def hilbert(self, zeta: Array) -> Array:
        """Returns G(zeta) = int de rho(e) / (zeta - e), which is exact for the straight lines."""
        return self.density.hilbert(zeta)

    def transport_function(self) -> PiecewiseLinear:
        """Returns the given Phi(e), or else the Bethe lattice's: Phi' = -(e - mean) rho."""
        if self.velocities is not None:
            return self.velocities
        energies = np.union1d(self.density.nodes, np.linspace(*self.edges, 1000))
        return transport_function_of(energies, self.density(energies), 1)
