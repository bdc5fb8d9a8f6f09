"""The static bubble of electrons that each have one band, in closed form. It is exact in DMFT.

    s(w) = pi int de Phi(e) A(e, w)^2,    h(w) = (2 pi^2 / 3) int de Phi_H(e) A(e, w)^3

Here A(e, w) = -Im 1 / (zeta(w) - e) / pi, and zeta = w + mu - Sigma. For a small rate these are
Boltzmann's Phi tau and Phi_H tau^2, with 1 / tau = 2 Im zeta.

After Pruschke, Jarrell and Freericks, Adv. Phys. 44, 187 (1995).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from heom_mpi._types import Array, RealGrid
from heom_mpi.physics.bath.matrices import adjoint
from heom_mpi.physics.bath.piecewise import PiecewiseLinear
from heom_mpi.physics.lattice import transport_functions
from heom_mpi.physics.lattice.geometry import Geometry
from heom_mpi.results.crystal import Crystal, lattice_of
from heom_mpi.results.result import Result, among_flavours

LEAST_RATE = 1e-12  # of the band's width
MOST_NODES = 2000  # of a table; more cost time, and change nothing
PAIRS_PER_PASS = 2**14  # of a frequency and a node; more leave the cache
SERIES_BEYOND = 30.0  # in widths of the peak: there four terms are exact, and nearer the formula is


@dataclass(frozen=True, eq=False)
class Carrier:
    """``count`` equal flavours that carry current.

    ``functions`` is their table of ``transport_functions``, and ``zeta`` is w + mu - Sigma(w) on
    the grid ``omega``, less the band's center.
    """

    functions: PiecewiseLinear
    omega: RealGrid
    zeta: Array
    count: int = 1

    @property
    def phi(self) -> PiecewiseLinear:
        """Returns Phi(e) = mean_k v^2 delta(e - e_k), for the velocity along the current."""
        return PiecewiseLinear(self.functions.nodes, self.functions.values[:, 0])

    @property
    def causal_zeta(self) -> Array:
        """Returns zeta with a positive rate Im zeta."""
        least = LEAST_RATE * np.ptp(self.functions.nodes)
        return self.zeta.real + 1j * np.maximum(np.abs(self.zeta.imag), least)

    def static(self) -> PiecewiseLinear:
        """Returns the spectrum of ``thermal``: s(w) for each Phi_ij, and h(w) for the Hall columns.

        A table is a sum of ramps, one for each change of its slope. So each integral is its limit
        for a narrow peak, plus a term for each node that falls off with the distance. Nothing
        large cancels then, neither at a tiny rate nor in a gap.
        """
        nodes = self.functions.nodes
        values = np.pad(self.functions.values[1:-1], ((1, 1), (0, 0)))
        kinks = np.diff(
            np.diff(values, axis=0) / np.diff(nodes)[:, None], axis=0, prepend=0, append=0
        )
        zeta = self.causal_zeta
        rates = zeta.imag[:, None]
        at_peak = PiecewiseLinear(nodes, values)(zeta.real)
        spectrum = at_peak / (2 * rates)
        hall = slice(9, None)
        spectrum[:, hall] /= 2 * rates
        step = 1 + PAIRS_PER_PASS // len(nodes)
        for first in range(0, len(zeta), step):
            rows = slice(first, first + step)
            squared, cubed = _ramp_terms(rates[rows], zeta.real[rows, None] - nodes)
            spectrum[rows, :9] += squared @ kinks[:, :9] / np.pi
            spectrum[rows, hall] += cubed @ kinks[:, hall] * 2 / (3 * np.pi * rates[rows])
        return PiecewiseLinear(self.omega, self.count * spectrum)


def _ramp_terms(rates: Array, distances: Array) -> tuple[Array, Array]:
    """Returns int_u^inf dx (x - u) / (1 + x^2)^n for n = 2 and 3, at u = |distance| / rate."""
    y = rates**2 / (distances**2 + (1e-30 * rates) ** 2)
    is_near = y > SERIES_BEYOND**-2
    near = y[is_near]
    y[is_near] = 0
    squared = y * (1 / 6 - y * (1 / 10 - y * (1 / 14 - y / 18)))
    cubed = y * y * (1 / 20 - y * (1 / 14 - y * (1 / 12 - y / 11)))
    root = np.sqrt(near)
    squared[is_near] = exact = (1 - np.arctan(root) / root) / 2
    cubed[is_near] = 3 / 4 * exact - near / (8 + 8 * near)
    return squared, cubed


def has_own_bands(result: Result) -> bool:
    """Returns whether each flavour that carries current has a band that no hopping mixes."""
    lattice = lattice_of(result)
    return "transport_function" in lattice and not lattice.get("model", {}).get("mixed", False)


def tables_of(
    result: Result,
    crystal: Crystal | None,
    axis: int | None = None,
    with_hall: bool = False,
    spacing: float = 1.0,
) -> list[PiecewiseLinear]:
    """Returns each band's table of transport functions: from its hoppings, or as it is stored.

    ``spacing`` multiplies the steps in k and in the energy.
    """
    stored = lattice_of(result)["transport_function"]
    if crystal is not None:
        geometry = Geometry(crystal.model)
        first = int("hybridization" in lattice_of(result))
        return [
            transport_functions.of_hoppings(geometry, first + orbital, axis, with_hall, spacing)
            for orbital in range(len(stored))
        ]
    tables = []
    for orbital in range(len(stored)):
        nodes, values = stored[str(orbital)]
        count = round(min(len(nodes), MOST_NODES) / spacing)
        kept = np.linspace(0, len(nodes) - 1, count).round().astype(int)
        phi = PiecewiseLinear(nodes[kept], values[kept])
        tables.append(transport_functions.without_momenta(phi, with_hall))
    return tables


def _zetas(result: Result, omega: RealGrid) -> list[Array]:
    """Returns the zeta of each flavour that carries current, in a basis in which that is diagonal.

    In a periodic Anderson model those are the band's, whose self-energy is V^2 / zeta.
    """
    lattice = lattice_of(result)
    if "spin_mixing" in result.details:
        basis = lattice["solved_basis"]
        matrices = (
            adjoint(basis) @ (lattice["level_matrix"] + among_flavours(result, "Sigma")) @ basis
        )
        local = np.diagonal(matrices, axis1=1, axis2=2)
    else:
        local = lattice["levels"].ravel() + np.hstack(list(np.diagonal(result.Sigma, 0, 2, 3)))
    zetas = [omega - np.interp(omega, result.omega, column) for column in local.T]
    if "hybridization" not in lattice:
        return zetas
    tiny = LEAST_RATE * lattice["hybridization"]
    return [
        omega - lattice["band_level"] - lattice["hybridization"] ** 2 / (own + 1j * tiny)
        for own in zetas
    ]


def carriers_of(
    result: Result, tables: Sequence[PiecewiseLinear], omega: RealGrid
) -> list[Carrier]:
    """Returns the carriers of a result whose bands have these tables, with equal ones joined."""
    carriers: list[Carrier] = []
    for flavour, zeta in enumerate(_zetas(result, omega)):
        table = tables[flavour % len(tables)]
        for number, known in enumerate(carriers):
            is_equal = np.array_equal(known.functions.values, table.values)
            if is_equal and np.array_equal(known.zeta, zeta):
                carriers[number] = replace(known, count=known.count + 1)
                break
        else:
            carriers.append(Carrier(functions=table, omega=omega, zeta=zeta))
    return carriers
