"""A lattice's bubble for any self-energy: in closed form, or as a sum over k if bands mix."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import cycle

import numpy as np

from heom_mpi._types import Array, RealGrid
from heom_mpi.physics.bath.piecewise import PiecewiseLinear
from heom_mpi.physics.lattice.zone_sum import Zone
from heom_mpi.results.conductivity.carriers import carriers_of, tables_of
from heom_mpi.results.conductivity.interband import Interband
from heom_mpi.results.conductivity.optics import optics
from heom_mpi.results.conductivity.thermal import band_edge, thermal_grid
from heom_mpi.results.crystal import Crystal, SpinSector
from heom_mpi.results.result import Result, spectral_window

TAILS = 0.3  # of the spectrum's width, on each side of it


@dataclass(frozen=True, eq=False, kw_only=True)
class ClosedForm:
    """The bubble along an ``axis``, if each flavour has a band of its own.

    The grids are made for the result ``given``, and ``spacing`` multiplies their steps. The methods
    take that result, or a copy with another Sigma.
    """

    given: Result
    crystal: Crystal | None
    axis: int | None
    with_hall: bool
    spacing: float = 1.0
    is_resolved: bool = True  # any rate is

    @cached_property
    def _tables(self) -> list[PiecewiseLinear]:
        """Returns the bands' transport functions."""
        return tables_of(self.given, self.crystal, self.axis, self.with_hall, self.spacing)

    @cached_property
    def _omega(self) -> RealGrid:
        """Returns the frequencies of the static bubble."""
        omega = thermal_grid(self.given)
        places = np.linspace(0, len(omega) - 1, round(len(omega) / self.spacing))
        return np.interp(places, np.arange(len(omega)), omega)

    def static(self, result: Result) -> list[PiecewiseLinear]:
        """Returns the spectra of ``thermal``, which add up to the lattice's."""
        return [carrier.static() for carrier in carriers_of(result, self._tables, self._omega)]

    def optics(self, result: Result, frequencies: Array) -> Array:
        """Returns sigma(W) at the ``frequencies``, and then the f-sum that it should have."""
        temperature = result.observables["temperature"]
        carriers = carriers_of(result, self._tables, np.union1d(result.omega, self._omega))
        return np.sum([optics(carrier, temperature, frequencies) for carrier in carriers], axis=0)


@dataclass(frozen=True, eq=False, kw_only=True)
class SumOverK:
    """The bubble with its interband terms. It is used as ``ClosedForm`` is."""

    given: Result
    crystal: Crystal
    axis: int | None
    with_hall: bool
    spacing: float = 1.0

    @cached_property
    def _sums(self) -> list[Interband]:
        """Returns the sum of each spin sector."""
        lower, upper = spectral_window(self.given)
        interband = partial(
            Interband,
            zone=Zone(self.crystal.model),
            temperature=self.given.observables["temperature"],
            window=(lower - TAILS * (upper - lower), upper + TAILS * (upper - lower)),
            edge=band_edge(self.given),
            axis=self.axis,
            spacing=self.spacing,
        )
        return [interband(zeta=sector.zeta) for sector in self.crystal.sectors(self.given)]

    def _sectors(self, result: Result) -> Iterator[tuple[SpinSector, Interband]]:
        """Returns each spin sector with its sum, which is one for both if they were alike."""
        return zip(self.crystal.sectors(result), cycle(self._sums))

    @property
    def is_resolved(self) -> bool:
        """Returns whether the scattering rate at the Fermi level is large enough to resolve."""
        return all(own.is_resolved for own in self._sums)

    def static(self, result: Result) -> list[PiecewiseLinear]:
        """Returns the spectra of ``thermal``, which add up to the lattice's."""
        sectors = self._sectors(result)
        spectra = ((each.count, own.static(each.zeta, self.with_hall)) for each, own in sectors)
        return [PiecewiseLinear(own.nodes, count * own.values) for count, own in spectra]

    def optics(self, result: Result, frequencies: Array) -> Array:
        """Returns sigma(W) at the ``frequencies``, and then the f-sum that it should have."""
        parts = [s.count * own.optics(s.zeta, frequencies) for s, own in self._sectors(result)]
        return np.sum(parts, axis=0)


Bubble = ClosedForm | SumOverK
