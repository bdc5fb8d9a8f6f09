"""The hybridization of a site as a sum over k, for a self-energy that is a matrix.

    Delta(zeta) = zeta - 1 / mean_k (zeta - H(k))^-1,   zeta = z - levels - Sigma

On N points along an axis of velocity v, the error of that mean falls like exp(-N asinh(d / v)),
where d is the distance of zeta from the bands. So each zeta gets the coarsest grid that is exact.
If it is too close even for the finest, its G is 2 g(eta) - g(2 eta), with

    g(eta) = 1 / (zeta - Delta(zeta + i eta)).

That is causal, keeps the moments, and has a bias of order eta^2. Delta itself cannot be
extrapolated, since it has a pole wherever G crosses zero in a gap.
"""

from bisect import bisect_left
from copy import copy
from functools import cached_property

import numpy as np

from heom_mpi._types import Array
from heom_mpi.physics.bath.matrices import spectral_part
from heom_mpi.physics.lattice.k_grids import Grids
from heom_mpi.physics.lattice.tight_binding import FAINT, STRONG, TightBinding

K_POINTS = 120_000  # of the finest grid
FULL_GRID_UP_TO = 3  # bands; more get fewer points, since a point's cost grows like their cube
MOST_PER_AXIS = 8000
FEWEST_PER_AXIS = 4
ROUGH_SPACING = 4.0  # for a first guess; it may take half the fewest points, as a large cell needs
EXACT = 13.0  # a grid's error is negligible at exp(-EXACT)
# The exponent of a grid's error at eta in 1, 2 and 3 dimensions, where the other axes average it
# down. Larger ones leave fewer ripples, and blur van Hove points more.
AT_ETA = (10.0, 4.5, 2.5)
SLOW = 0.5  # of the fastest atom's velocity: a slower one needs less broadening, in proportion
TAILS = 3  # times eta: the broadening goes on beyond the bands, or their tails' weight is lost
SAME_POINT = 1e-9  # of the bands' width; each site of a cell asks again, up to rounding
REMEMBERED = 3_000_000  # matrix elements; G, Delta and both spins ask for the same


class Zone:
    """The sizes of the k-grids that a model needs, at each distance of zeta from its bands.

    ``model`` is the given one without its levels. ``used`` says along which reduced axes it has
    hoppings. ``radius`` is its largest |energy|, and ``speeds`` its largest velocity on each axis.
    """

    def __init__(self, model: TightBinding) -> None:
        model = model.centered
        self.model = model
        self.used = model.least_grid > 1
        self._spans = model.span(FAINT)
        probes = np.where(self.used, np.maximum(4 * model.span(STRONG) + 2, 14), 1)
        bonds = model.bonds @ model.reduction.T

        def largest(factors: Array | float) -> float:
            grid = model.on_grid(probes, factors)
            if not model.hoppings.imag.any():  # so -k has the energies of k
                grid = grid[: len(grid) // 2 + 1]
            return float(np.abs(np.linalg.eigvalsh(grid)).max())

        self.radius = largest(1.0)
        self.speeds = np.array([largest(1j * bonds[..., axis]) for axis in range(3)])

    def in_basis_of(self, model: TightBinding) -> "Zone":
        """Returns the zone of the same crystal with its atoms' functions turned: the same bands."""
        zone = copy(self)
        zone.model = model.centered
        return zone

    def _counts(self, distance: float, exponent: float, fewest: int = FEWEST_PER_AXIS) -> Array:
        """Returns the points along each axis whose error is exp(-exponent) at this distance.

        The bands reach that far at Im k = asinh(d / v), and a hopping t over R cells does so by
        itself at asinh(d / 2t) / R.
        """
        counts = exponent / np.arcsinh(distance / np.maximum(self.speeds, 1e-9 * self.radius))
        strengths = np.maximum(self.model.strengths, 1e-300 * self.radius)[:, None]
        lengths = np.abs(self.model.reduced_cells) - 1  # a bond may be shorter than its R
        by_hopping = exponent * lengths / np.arcsinh(distance / (2 * strengths))
        counts = np.maximum(counts, by_hopping.max(axis=0))
        return np.where(self.used, np.maximum(counts, np.maximum(self._spans + 1, fewest)), 1)

    def shape(
        self, distance: float, exponent: float | None = None, fewest: int = FEWEST_PER_AXIS
    ) -> Array:
        """Returns the points along each axis for the error exp(-exponent) at this distance.

        The exponent is by default that of ``AT_ETA``.
        """
        counts = self._counts(distance, exponent or AT_ETA[self.used.sum() - 1], fewest)
        return np.where(self.used, 2 * np.ceil(counts / 2 - 1e-6), 1).astype(int)

    def finest(self, eta: float, spacing: float) -> Array:
        """Returns the grid that resolves the distance eta, at a multiple of its spacing.

        Where the hoppings' range sets its size, that too follows the spacing: an error is measured
        between two grids, which must differ.
        """
        spanning = 2 * np.ceil((self._spans + 1) / spacing).astype(int)
        fewest = FEWEST_PER_AXIS // (2 if spacing >= ROUGH_SPACING else 1)
        shape = self.shape(spacing * eta, fewest=fewest)
        return np.where(self.used, np.maximum(shape, spanning), 1)

    def eta(self, points: float) -> float:
        """Returns the least distance that about so many points resolve, or fewer for many bands."""
        points *= min(1, FULL_GRID_UP_TO / self.model.size) ** 2
        distances = self.radius * np.geomspace(1e-5, 1, 400)

        def is_affordable(distance: float) -> bool:
            counts = self._counts(distance, AT_ETA[self.used.sum() - 1])
            return bool(counts.prod() <= points and counts.max() <= MOST_PER_AXIS)

        return float(distances[bisect_left(distances[:-1], True, key=is_affordable)])

    @cached_property
    def eta_shares(self) -> Array:
        """Returns the share of eta that each function needs: all of it, unless its atom is slow."""
        model = self.model
        metric = np.linalg.pinv(model.velocity_products, 1e-12)
        squares = np.einsum("rmni,ij,rmnj->rmn", model.bonds, metric, model.bonds)
        speeds = (np.abs(model.hoppings) ** 2 * squares).sum(axis=(0, 2))
        speeds = model.on_one_atom @ speeds / model.on_one_atom.sum(axis=1)
        return np.minimum(np.sqrt(np.abs(speeds) / speeds.max()) / SLOW, 1)

    def separations(self, zeta: Array) -> tuple[Array, Array]:
        """Returns how far zeta is above the real axis, and how far beyond the outermost band."""
        above = np.linalg.eigvalsh(-spectral_part(zeta))[:, 0]
        return above, np.linalg.svd(zeta, compute_uv=False)[:, -1] - self.radius

    def distance(self, zeta: Array) -> Array:
        """Returns a lower bound on the singular values of zeta - H(k)."""
        return np.maximum(*self.separations(zeta))


class ZoneSum:
    """The sum over k that gives Delta(zeta), on the grids of a ``zone``.

    ``spacing`` multiplies the step of the finest grid, and with it ``eta``. If ``halved``, H(R) is
    real and zeta symmetric, so that half of the zone serves. ``folded_levels`` are as in ``Grids``;
    the folded functions get no Delta. ``usual_eta`` is the least distance that the grid resolves at
    spacing 1; by default it is what ``K_POINTS`` points resolve.
    """

    def __init__(
        self,
        zone: Zone,
        spacing: float = 1.0,
        halved: bool = False,
        folded_levels: tuple[float, ...] = (),
        usual_eta: float | None = None,
    ) -> None:
        self.zone = zone
        self._halved = halved
        usual_eta = usual_eta or zone.eta(K_POINTS)
        self.eta = spacing * usual_eta
        self.finest = zone.finest(usual_eta, spacing)
        self._grids = Grids.of(zone.model, halved, folded_levels)
        self._known: dict[bytes, Array] = {}
        self._shapes: dict[float, Array] = {}

    @property
    def k_points(self) -> int:
        """Returns the finest grid's points, weighted by their memory against that of 3 bands."""
        return int(self.finest.prod() * (self.zone.model.size / FULL_GRID_UP_TO) ** 2)

    def delta(self, zeta: Array) -> Array:
        """Returns Delta = zeta - 1 / G of each site, indexed (point, site, m, n).

        ``zeta`` is indexed (point, m, n). It must be causal, and is the same on every site.
        """
        rounded = np.rint(zeta / (SAME_POINT * self.zone.radius)) + 0.0  # has no negative zero
        keys = [point.tobytes() for point in rounded]
        if len(self._known) * self._grids.kept**2 > REMEMBERED:
            self._known.clear()
        new = {key: row for row, key in enumerate(keys) if key not in self._known}
        if new:
            self._known.update(zip(new, self._extrapolated(zeta[list(new.values())]), strict=True))
        return np.array([self._known[key] for key in keys])

    def _extrapolated(self, zeta: Array) -> Array:
        """Returns Delta, from two sums off the real axis wherever zeta is close to the bands."""
        above, beyond = self._separations(zeta)
        distance = np.maximum(above, beyond)
        clearance = np.maximum(above, beyond - TAILS * self.eta)
        eta = self.eta * np.maximum(1 - clearance / (2 * self.eta), 0) ** 2
        close = eta > 0
        kept = min(self._grids.kept, zeta.shape[-1])
        shares = np.append(self.zone.eta_shares[:kept], 1)[: zeta.shape[-1]]
        i_eta = 1j * eta[:, None, None] * np.diag(shares)
        off_axis = np.concatenate([zeta + i_eta, (zeta + 2 * i_eta)[close]])
        distances = np.concatenate([distance + eta, (distance + 2 * eta)[close]])
        delta, farther = np.split(self._summed(off_axis, distances), [len(zeta)])
        local = zeta[close, None, :kept, :kept]
        green = 2 * np.linalg.inv(local - delta[close]) - np.linalg.inv(local - farther)
        delta[close] = local - np.linalg.inv(green)
        return delta

    def _separations(self, zeta: Array) -> tuple[Array, Array]:
        """Returns ``Zone.separations`` of zeta, in which the nearest folded level counts."""
        levels = self._grids.folded_levels
        if levels:
            gaps = zeta[:, -1, -1, None] - levels
            zeta = zeta.copy()
            zeta[:, -1, -1] = gaps[np.arange(len(zeta)), np.abs(gaps).argmin(axis=1)]
        return self.zone.separations(zeta)

    def _shape(self, step: float) -> Array:
        """Returns the coarsest grid that is exact at the distance eta 2^(step/2), or the finest."""
        if step not in self._shapes:
            exact = self.zone.shape(self.eta * 2 ** (step / 2), EXACT)
            self._shapes[step] = np.minimum(exact, self.finest)
        return self._shapes[step]

    def _summed(self, zeta: Array, distance: Array) -> Array:
        """Returns Delta on every site, by a plain sum on the grid that each distance needs."""
        model = self.zone.model
        steps, owner = np.unique(np.floor(2 * np.log2(distance / self.eta)), return_inverse=True)
        shapes = np.array([self._shape(step) for step in steps])[owner]
        green = self._grids.mean_resolvents(model.on_every_site(zeta), shapes)
        if self._halved:
            green = (green + green.swapaxes(1, 2)) / 2  # -k gives the transpose of k
        kept = self._grids.kept
        if kept == model.size:
            return zeta[:, None] - np.linalg.inv(model.site_blocks(green))
        on_atoms = green * model.on_one_atom[:kept, :kept]
        return (zeta[:, :kept, :kept] - np.linalg.inv(on_atoms))[:, None]
