"""What every lattice provides."""

from typing import Protocol

from heom_mpi._types import Array
from heom_mpi.bath.piecewise import PiecewiseLinear


class Band(Protocol):
    """A density of states rho(e) with unit weight."""

    @property
    def mean(self) -> float: ...

    @property
    def variance(self) -> float: ...

    @property
    def edges(self) -> tuple[float, float]:
        """The range outside which rho is zero, or negligible."""

    def hilbert(self, zeta: Array) -> Array:
        """int de rho(e) / (zeta - e), for Im zeta >= 0."""

    def transport_function(self) -> PiecewiseLinear:
        """Phi(e) = sum_k v_x(k)^2 delta(e - e_k)."""
