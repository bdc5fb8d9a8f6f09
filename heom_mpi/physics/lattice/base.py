"""What DMFT needs of a lattice that is given by its density of states.

With a self-energy that is local, such a lattice enters only through its Hilbert transform:

    G(zeta) = int de rho(e) / (zeta - e),   zeta = z + mu - Sigma(z)

To add a lattice:

1. Write a class that meets ``Band``. If rho is even and has one hopping t, subclass
   ``SymmetricBand``, as the lattices in ``analytic.py`` do.
2. Give it a name in ``LATTICE_KINDS`` of ``io/config/schema.py`` and in ``BANDS`` of
   ``io/config/lattices.py``, which calls the class with the config's t.
3. Add it to ``TestEveryBand`` in ``tests/test_lattice.py``, which checks its moments, and test
   ``hilbert`` against a direct sum over k or integral over rho.

A lattice that is given by its hoppings needs no class: it is a ``TightBinding``.
"""

from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from heom_mpi._integrals import running_integral, trapezoid
from heom_mpi._types import Array
from heom_mpi.physics.bath.piecewise import PiecewiseLinear


class Band(Protocol):
    """One orbital's density of states rho(e) = mean_k delta(e - e_k), which has unit weight.

    All members use the same energy axis, on which the band need not be centered.
    """

    @property
    def mean(self) -> float:
        """Returns int de rho(e) e, which becomes the impurity's level."""

    @property
    def variance(self) -> float:
        """Returns int de rho(e) (e - mean)^2.

        Its root is the run's energy scale, and Delta(z) tends to variance / z.
        """

    @property
    def edges(self) -> tuple[float, float]:
        """Returns the lowest and the highest energy; beyond them rho is zero or negligible."""

    def hilbert(self, zeta: Array) -> Array:
        """Returns G(zeta) = int de rho(e) / (zeta - e) for each entry of a complex vector.

        Im zeta is positive or zero. On the real axis G must be the limit from above, so that
        rho = -Im G / pi.
        """

    def transport_function(self) -> PiecewiseLinear:
        """Returns Phi(e) = mean_k v_x(k)^2 delta(e - e_k), which the conductivity needs.

        ``transport_function_of`` gives it from rho, for hopping between nearest neighbours.
        """


@dataclass(frozen=True)
class SymmetricBand:
    """A ``Band`` with rho(-e) = rho(e) and the hopping ``t`` between nearest neighbours.

    A subclass defines ``hilbert`` and sets the three class variables. The variance of rho must be
    ``neighbours`` t^2: a flat band with one "neighbour" has ``half_width`` = sqrt(3). The
    ``transport_function`` is exact for a hypercubic lattice; override it for another.
    """

    t: float
    half_width: ClassVar[float]  # the upper edge of the band, in units of t
    neighbours: ClassVar[int] = 1  # of a site; 1 if t is scaled for infinitely many
    dimensions: ClassVar[int] = 1  # among which the squared velocity is divided; 1 if t is scaled

    @property
    def mean(self) -> float:
        """Returns zero, since rho is even."""
        return 0.0

    @property
    def variance(self) -> float:
        """Returns int de rho(e) e^2 = neighbours t^2."""
        return self.neighbours * self.t**2

    @property
    def edges(self) -> tuple[float, float]:
        """Returns the energies -half_width t and half_width t."""
        return -self.half_width * self.t, self.half_width * self.t

    def hilbert(self, zeta: Array) -> Array:
        """Returns G(zeta) = int de rho(e) / (zeta - e), for Im zeta >= 0."""
        raise NotImplementedError

    def transport_function(self) -> PiecewiseLinear:
        """Returns Phi(e) from rho = -Im G / pi, on nodes that are densest at the band's edges."""
        energies = self.edges[1] * np.sin(np.linspace(-np.pi / 2, np.pi / 2, 2000))
        density = -self.hilbert(energies + 0j).imag / np.pi
        return transport_function_of(energies, density, self.dimensions)


def off_axis(zeta: Array, t: float) -> Array:
    """Returns zeta at least 1e-14 t above the axis, where roots take the retarded branch."""
    return zeta.real + 1j * np.maximum(zeta.imag, 1e-14 * t)


def transport_function_of(energies: Array, density: Array, dimensions: int) -> PiecewiseLinear:
    """Returns the Phi(e) with Phi' = -(e - mean) rho / dimensions, from a table of rho.

    That is exact for hopping between the nearest neighbours of a hypercubic lattice.
    """
    mean = trapezoid(energies * density, energies) / trapezoid(density, energies)
    integral = running_integral((mean - energies) * density, energies)
    return PiecewiseLinear(energies, np.maximum(integral, 0) / dimensions)
