"""Transport of a model whose hopping joins its functions, as a sum over k.

    sigma(W) = pi int dw (f(w) - f(w + W)) / W mean_k tr[v(k) A(k, w) v(k) A(k, w + W)]

The matrix v holds the interband terms. The integral over w smooths the sum over k on the scale of
T, so the k-grid need not resolve the scattering rate; the frequencies must.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
from scipy.ndimage import minimum_filter1d

from heom_mpi import deadline
from heom_mpi._integrals import running_integral, trapezoid
from heom_mpi._types import Array, ArrayFunction, RealGrid
from heom_mpi.heom.solve.solution import causal
from heom_mpi.physics.bath.pade import fermi
from heom_mpi.physics.bath.piecewise import PiecewiseLinear
from heom_mpi.physics.lattice.geometry import Geometry
from heom_mpi.physics.lattice.k_grids import inverses
from heom_mpi.physics.lattice.skew_grid import on_skew_grid
from heom_mpi.physics.lattice.zone_sum import Zone
from heom_mpi.results.conductivity.hall_traces import (
    derivatives,
    hall_bonds,
    hall_columns,
    product,
    trace,
)
from heom_mpi.results.conductivity.optics import fermi_window
from heom_mpi.results.conductivity.thermal import THERMAL_REACH

STATIC_K_POINTS = 30_000
STATIC_FREQUENCIES = 4000  # at most
OPTICAL_K_POINTS = 8000
OPTICAL_FREQUENCIES = 700  # at most; the cost grows like their square
STEP_PER_WIDTH = 0.8  # of a quasiparticle; longer steps miss part of its peak
DITHERED = 4  # times that step still gives the static sum, whose errors cancel between the k
PEAK_FREQUENCIES = 120  # at which the widths of the peaks are measured
PEAK_POINTS = 200  # in k, for the same
NUMBERS_AT_ONCE = 2**15  # more leave the cache


@dataclass(frozen=True, eq=False, kw_only=True)
class Interband:
    """The transport of one spin sector along a Cartesian ``axis``, or the lattice's first.

    ``zeta`` gives w - levels - Sigma(w), as ``SpinSector.zeta`` does. The ``window`` of frequencies
    holds the spectrum, whose nearest band begins within ``edge`` of the Fermi level. ``spacing``
    multiplies the steps in k and w. The methods take that zeta or one near it, on the same grids.
    """

    zone: Zone
    zeta: ArrayFunction
    temperature: float
    window: tuple[float, float]
    edge: float
    axis: int | None
    spacing: float = 1.0

    def _probes(self, lower: float, upper: float, count: int) -> RealGrid:
        """Returns frequencies that are dense within the temperature, and geometric beyond it."""
        core = 2 * self.temperature
        first, last = np.arcsinh([lower / core, upper / core])
        return core * np.sinh(np.linspace(first, last, count))

    @cached_property
    def _peaks(self) -> tuple[RealGrid, Array, Array]:
        """Returns some frequencies, and the width and slope of each state's peak of A(k, w) there.

        They are Im x and |dx/dw| for the eigenvalues x of zeta - H(k), on a sample of k. So a
        ligand's state has the scattering of the sites that it mixes with. A state that is far from
        the frequency counts as that wide.
        """
        zone = self.zone
        omega = self._probes(*self.window, PEAK_FREQUENCIES)
        zeta = zone.model.on_every_site(-causal(-self.zeta(omega)))
        shape = zone.shape(zone.eta(PEAK_POINTS))
        energies = zone.model.on_grid(shape, offset=0.5).reshape(-1, *zeta.shape[1:])
        between_points = np.pi * (zone.speeds / shape).sum()
        widths = []
        slopes = []
        for point, derivative in zip(zeta, np.gradient(zeta, omega, axis=0), strict=True):
            deadline.stop_if_late()
            values, states = np.linalg.eig(point - energies)
            detuning = np.maximum(np.abs(values.real) - between_points, 0)
            widths.append(np.hypot(values.imag, detuning).ravel())
            changes = np.linalg.solve(states, derivative @ states)
            slopes.append(np.abs(changes.diagonal(axis1=1, axis2=2)).ravel())
        return omega, np.array(widths), np.array(slopes)

    def _narrowest(self, omega: RealGrid) -> Array:
        """Returns the least width of a peak of A(k, w) at each frequency."""
        sampled, widths, _ = self._peaks
        between = np.interp(omega, sampled, minimum_filter1d(widths.min(axis=1), 3))
        return np.maximum(self.zone.distance(-causal(-self.zeta(omega))), between)

    def _frequencies(
        self, lower: float, upper: float, most: int, edge: float = 0.0
    ) -> tuple[RealGrid, float]:
        """Returns a grid that follows the width of the peaks, and the least width it resolves.

        It resolves T as far as the ``edge``, on both sides of the Fermi level.
        """
        probes = self._probes(lower, upper, 3000)
        sampled, widths, slopes = self._peaks
        thermal = 6 / np.hypot(np.maximum(np.abs(probes) - edge, 0), 2 * self.temperature)
        for least in self.zone.radius * np.geomspace(1e-9, 1, 200):
            density = (slopes / np.maximum(widths, least)).max(axis=1) / STEP_PER_WIDTH
            counts = running_integral(np.interp(probes, sampled, density) + thermal, probes)
            if counts[-1] <= most:
                break
        steps = np.linspace(0, counts[-1], int(counts[-1] / self.spacing) + 8)
        return np.interp(steps, counts, probes), least

    def _resolved(self, changed: ArrayFunction, omega: RealGrid, least: float) -> Array:
        """Returns a ``changed`` zeta, with no peak narrower than ``least`` times the spacing.

        So the difference between two spacings shows what that broadening changes.
        """
        zeta = -causal(-changed(omega))
        lacking = np.maximum(self.spacing * least - self._narrowest(omega), 0)
        return self.zone.model.on_every_site(
            zeta + 1j * np.multiply.outer(lacking, np.eye(zeta.shape[-1]))
        )

    @cached_property
    def _static_grid(self) -> tuple[RealGrid, float]:
        """Returns the frequencies of the static sum, and the least width that they resolve."""
        reach = self.edge + THERMAL_REACH * self.temperature
        lower = min(max(-reach, self.window[0]), -reach / 2)
        upper = max(min(reach, self.window[1]), reach / 2)
        omega, least = self._frequencies(lower, upper, STATIC_FREQUENCIES, self.edge)
        return omega, least / DITHERED

    @property
    def is_resolved(self) -> bool:
        """Returns whether the scattering rate at the Fermi level is large enough to resolve."""
        omega = np.array([-1.0, 1.0]) * self.temperature
        return bool(self._narrowest(omega).min() >= self._static_grid[1])

    def _greens(
        self, zeta: Array, points: int, factors: Sequence[Array], at_once: int = NUMBERS_AT_ONCE
    ) -> Iterator[tuple[Array, list[Array], float]]:
        """Yields G(m, n, k, w), some derivatives of H(k), and the weight of a k, piece by piece.

        The k-grid has about so many ``points``. Each derivative multiplies the hoppings by one of
        the ``factors``, and is indexed (k, m, n).
        """
        model = self.zone.model
        shape = self.zone.finest(self.zone.eta(points), self.spacing)
        grids = [on_skew_grid(model, shape, factor) for factor in (np.ones(1), *factors)]
        if not model.hoppings.imag.any() and np.allclose(zeta, zeta.swapaxes(1, 2)):
            # By time reversal k and -k agree, so half of the zone will do.
            grids = [grid[: len(grid) // 2] for grid in grids]
        weight = 1 / (len(grids[0]) * model.sites)
        along = np.ascontiguousarray(np.moveaxis(zeta, 0, -1))[:, :, None]
        step = 1 + at_once // zeta.size
        for first in range(0, len(grids[0]), step):
            deadline.stop_if_late()
            energy, *vertices = (grid[first : first + step] for grid in grids)
            yield inverses(np.subtract(along, _by_k(energy), order="C")), vertices, weight

    def _traces(self, zeta: Array, points: int, pairs: bool) -> tuple[Array, Array]:
        """Returns pi tr[v A(w) v A(w')] and tr[A(w) d^2H/dk^2], as means over k, per site.

        The k-grid has about this many ``points``. With ``pairs``, the first array is indexed (w,
        w'). Without, it has only w' = w, and the second array is left at zero.
        """
        bonds = 1j * Geometry(self.zone.model).bonds_along(self.axis)
        products = np.zeros((len(zeta), len(zeta)) if pairs else len(zeta))
        curvature = np.zeros(len(zeta))
        at_once = 4 * NUMBERS_AT_ONCE if pairs else NUMBERS_AT_ONCE
        for green, vertices, weight in self._greens(zeta, points, [bonds, bonds**2], at_once):
            velocity, bending = map(_by_k, vertices)
            spectrum = (green - green.conj().swapaxes(0, 1)) * (0.5j / np.pi)
            carried = product(velocity, spectrum)
            if pairs:
                twice = product(carried, weight * velocity)
                products += _real_columns(twice).T @ _real_columns(spectrum)
                curvature += weight * trace(bending, spectrum).real
            else:
                products += weight * trace(carried, carried).real
        return np.pi * products, curvature

    def static(self, zeta: ArrayFunction, with_hall: bool) -> PiecewiseLinear:
        """Returns the spectrum of ``thermal``: pi mean_k tr[v A v A], and any Hall columns."""
        omega, least = self._static_grid
        resolved = self._resolved(zeta, omega, least)
        if not with_hall:
            static, _ = self._traces(resolved, STATIC_K_POINTS, pairs=False)
            return PiecewiseLinear(omega, static[:, None])
        bonds = hall_bonds(Geometry(self.zone.model), self.axis)
        names = derivatives(len(bonds))
        factors = [np.prod([1j * bonds[axis] for axis in axes], axis=0) for axes in names]
        pieces = self._greens(resolved, STATIC_K_POINTS, factors, NUMBERS_AT_ONCE // 4)
        columns = (
            weight * hall_columns(green, dict(zip(names, vertices, strict=True)))
            for green, vertices, weight in pieces
        )
        return PiecewiseLinear(omega, np.asarray(sum(columns)))

    def optics(self, zeta: ArrayFunction, frequencies: Array) -> Array:
        """Returns sigma(W) at the ``frequencies``, and then the f-sum that it should have."""
        temperature = self.temperature
        omega, least = self._frequencies(*self.window, OPTICAL_FREQUENCIES)
        pairs, curvature = self._traces(
            self._resolved(zeta, omega, least), OPTICAL_K_POINTS, pairs=True
        )
        surface = scipy.interpolate.RectBivariateSpline(omega, omega, pairs)
        optical = []
        for photon in frequencies:
            first = np.union1d(omega, omega - photon)
            first = first[(first >= omega[0]) & (first + photon <= omega[-1])]
            window = fermi_window(first, photon, temperature)
            optical.append(trapezoid(window * surface.ev(first, first + photon), first))
        expected = np.pi / 2 * trapezoid(fermi(omega, temperature) * curvature, omega)
        return np.append(np.maximum(optical, 0), expected)


def _by_k(matrices: Array) -> Array:
    """Returns matrices (k, m, n) as (m, n, k, w), for any w."""
    return np.moveaxis(matrices, 0, -1)[..., None]


def _real_columns(hermitian: Array) -> Array:
    """Returns Hermitian matrices (m, n, k, w) as one real column for each frequency.

    The dot product of two columns is the trace of the matrices' product, summed over k.
    """
    return (hermitian.real + hermitian.imag).reshape(-1, hermitian.shape[-1])
