"""Rank 0's side of steps 3 and 5: which group gets which points, and the curves through them."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from heom_mpi._types import Array, ArrayFunction, Points
from heom_mpi.frequencies.curves import KrylovCurve, ProjectedCurve, RationalCurve
from heom_mpi.frequencies.points import (
    COLUMNS,
    CURVE_SHARE,
    ERROR,
    LIFT,
    RESIDUAL,
    VALUE,
    Batch,
    SolvedBatch,
    Z,
)
from heom_mpi.frequencies.rounds import MOST_POINTS
from heom_mpi.impurity.channels import Channel, SectorKey
from heom_mpi.impurity.contour import Contour, pick
from heom_mpi.krylov.lanczos import ConvergenceTest, allowed_errors

MATSUBARA_POINTS, MATSUBARA_DECAY = 6, 0.7  # solved there, each this much less likely than the last
CURVE_TOLERANCE = 20  # of the residual, for a curve times the energy; a smaller one costs steps
MATSUBARA_SHARE = 0.02  # of that tolerance, since the accuracy is measured there
LOOSEST_CURVE = 0.3  # below this the error band shows a curve's error; above, the run fails
INTERPOLATION_COST = 50  # points that carry a curve need residuals this much smaller
FEWEST_POINTS = 8  # that can carry a curve
# An interpolation solves its points in this many parts: three of them one by one, where the curve
# still moves, and all others at first.
PARTS, ROUNDS = 8, 3
ROUGHER = 10  # times the noise, for a second interpolant that shows where the first is unsure

# Each takes over if the one before fails. The first two keep their curves in the cache.
METHODS = ("shifted", "projection", "ksp")
CURVES: dict[str, type[KrylovCurve | ProjectedCurve]] = {
    "krylov": KrylovCurve,
    "poles": ProjectedCurve,
}
FAILED = {"shifted": "breakdown", "projection": "unsettled"}

log = logging.getLogger(__name__)

Shares = list[list[Batch]]  # one list for each group


@dataclass(frozen=True, eq=False, kw_only=True)
class Sampling:
    """Where and how the points of one solve are solved."""

    contour: Contour
    count: int
    energy_scale: float
    residual: float
    method: str  # the first of METHODS to try
    real: bool  # a Lanczos run has real arithmetic, if its channel has a mirror
    checked: bool  # every point gets a solution vector and a true residual
    strict: bool  # every point must meet the residual; else a small error will do
    warm: bool
    step_ratio: float  # as in ``ConvergenceTest``


@dataclass(frozen=True, eq=False, kw_only=True)
class Spectrum:
    """One channel's curve, its solved points (as in ``SolvedBatch``), and the curve's own errors.

    ``earlier`` is the curve before the last steps or points, and shows where it still moves.
    """

    curve: ArrayFunction
    earlier: ArrayFunction
    table: Array
    error: float
    matsubara_error: float
    settled: bool = True


@dataclass
class PointCache:
    """Solved points, as arrays that a checkpoint can hold. Keys start with a solve's digest."""

    arrays: dict[str, Array] = field(default_factory=dict)
    changed: Callable[[], None] = lambda: None


def solved_points(table: Array) -> Array:
    return table[:, Z] + 1j * table[:, LIFT]


def owners(count: int, groups: int, runs: bool) -> Array:
    """The group of each of some ascending points, interleaved since costs vary with frequency.

    Separate solves share factors and starting guesses with their neighbours, so they go in runs,
    out and back.
    """
    if not runs or count < 4 * groups:
        return np.arange(count) % groups
    run = np.arange(count) * 2 * groups // count
    return np.minimum(run, 2 * groups - 1 - run)


class Spectra:
    """Scatter what ``unsolved`` yields and ``add`` the answers; then read ``finished``."""

    def __init__(
        self,
        channels: list[Channel],
        sampling: Sampling,
        groups: int,
        cache: PointCache,
        label: str,
    ) -> None:
        self._channels, self._sampling, self._group_count = channels, sampling, groups
        self._cache, self._label = cache, label
        # A Krylov space costs the same for any number of points, so channels get groups in turn.
        turn = min(groups, len(channels)) if sampling.method != "ksp" else 1
        self._groups = {c: list(range(k % turn, groups, turn)) for k, c in enumerate(channels)}
        self.finished: dict[str, Spectrum] = {}
        self.method = sampling.method  # the last that was needed

    def groups_by_sector(self) -> dict[SectorKey, list[int]]:
        found: dict[SectorKey, set[int]] = {}
        for channel, groups in self._groups.items():
            found.setdefault(channel.sector, set()).update(groups)
        return {sector: sorted(groups) for sector, groups in found.items()}

    def unsolved(self, guides: dict[str, ArrayFunction]) -> Iterator[Shares]:
        """The points that are still missing. ``guides`` are earlier curves, to place them by."""
        remaining = self._channels
        for method in METHODS[METHODS.index(self._sampling.method) :]:
            if remaining and method != self.method:
                log.info(
                    "%s takes over: %s gave no curve of %s", method, self.method, remaining[0].name
                )
                self.method = method
            if method == "ksp":
                yield from self._by_interpolation(remaining, guides)
                return
            points = {c: self._first_points(c, 1.0, guides.get(c.name)) for c in remaining}
            wanted = {c: z[: len(z) * self._sampling.checked] for c, z in points.items()}
            yield from self._until_solved(wanted, method)
            self.finished |= {c.name: self._from_curve(c) for c in remaining if self._curve_kind(c)}
            remaining = [channel for channel in remaining if channel.name not in self.finished]

    def add(self, gathered: list[list[SolvedBatch]]) -> None:
        arrays, by_name = self._cache.arrays, {channel.name: channel for channel in self._channels}
        for solved in (solved for of_rank in gathered for solved in of_rank):
            channel = by_name[solved.channel]
            table = np.concatenate([self._table(channel), solved.table])
            arrays[self._key(channel, "points")] = table
            arrays[self._key(channel, "moments")] = solved.moments
            if solved.failed:
                arrays[self._key(channel, FAILED[solved.failed])] = np.ones(1)
            if solved.curve is not None:
                kind = next(name for name, made in CURVES.items() if isinstance(solved.curve, made))
                arrays[self._key(channel, kind)] = np.append(
                    solved.curve.packed(), solved.unsettled
                )
        self._cache.changed()

    def failures(self) -> Iterator[str]:
        tolerance = self._sampling.residual
        for channel in self._channels:
            name, spectrum = channel.name, self.finished[channel.name]
            table, typical = spectrum.table, channel.unit / self._sampling.energy_scale
            allowed = allowed_errors(
                self._tolerances(channel, table[:, Z]), table[:, VALUE], typical
            )
            residuals = table[~(table[:, ERROR].real < allowed), RESIDUAL].real
            if count := np.count_nonzero(~(residuals <= tolerance)):
                yield (
                    f"{count} frequencies of {name} have a residual of up to "
                    f"{residuals.max():.1e}, not {tolerance:.1e}"
                )
            if self._sampling.checked and spectrum.error > LOOSEST_CURVE:
                yield f"the curve of {name} is not fixed by its points; raise solver.frequencies"
            if not spectrum.settled:
                yield f"the Krylov space of {name} did not converge"

    def _count(self, channel: Channel) -> int:
        # If all else fails the points must carry the whole curve, however few were asked for.
        count = max(self._sampling.count, MOST_POINTS * self._has(channel, "unsettled"))
        return -(-count // 2) if channel.mirror else count

    def _residual(self, channel: Channel) -> float:
        tighter = INTERPOLATION_COST if self._has(channel, "unsettled") else 1
        return self._sampling.residual / tighter

    def _curve_tolerances(self, channel: Channel, z: Points) -> Array:
        sampling = self._sampling
        shares = np.where(np.isin(z, sampling.contour.matsubara), MATSUBARA_SHARE, 1)
        return CURVE_TOLERANCE * sampling.residual * channel.unit / sampling.energy_scale * shares

    def _tolerances(self, channel: Channel, z: Points) -> Array:
        """The error that excuses a point from its residual."""
        return self._curve_tolerances(channel, z) * (not self._sampling.strict)

    def _first_points(self, channel: Channel, share: float, guide: ArrayFunction | None) -> Array:
        contour, count = self._sampling.contour, round(share * self._count(channel))
        axis = contour.matsubara
        on_axis = min(MATSUBARA_POINTS, count // 4, len(axis))
        axis = axis[pick(MATSUBARA_DECAY ** np.arange(len(axis)), on_axis)]
        return np.concatenate([axis, contour.place(count - len(axis), bool(channel.mirror), guide)])

    def _by_interpolation(
        self, channels: list[Channel], guides: dict[str, ArrayFunction]
    ) -> Iterator[Shares]:
        """Solve a share of the points, and the rest in rounds where the curve still moves."""
        contour = self._sampling.contour
        curves: dict[Channel, list[RationalCurve]] = {channel: [] for channel in channels}
        points = {
            c: self._first_points(c, 1 - ROUNDS / PARTS, guides.get(c.name)) for c in channels
        }
        for rounds_left in range(ROUNDS, -1, -1):
            yield from self._until_solved(points, "ksp")
            for channel, found in curves.items():
                found.append(self._interpolant(channel, points[channel]))
                if rounds_left:
                    count = (self._count(channel) - len(points[channel])) // rounds_left
                    added = self._least_certain(channel, points[channel], found, count)
                    points[channel] = np.concatenate([points[channel], added])
        for channel, found in curves.items():
            table = self._table(channel, points[channel])
            on_contour, on_axis = (
                # With hardly any points the last round adds none, and the curve is a guess.
                self._distance(channel, found[-1](z), found[-2](z)).max()
                + (len(table) < FEWEST_POINTS)
                for z in (contour.candidates(0, bool(channel.mirror)), contour.matsubara)
            )
            self.finished[channel.name] = Spectrum(
                curve=found[-1],
                earlier=found[-2],
                table=table,
                error=on_contour,
                matsubara_error=on_axis,
            )

    def _least_certain(
        self, channel: Channel, solved: Array, curves: list[RationalCurve], count: int
    ) -> Array:
        free = self._sampling.contour.candidates(0, bool(channel.mirror))
        free = free[~np.isin(free, solved)]
        others = [self._interpolant(channel, solved, looser=ROUGHER), *curves[-2:-1]]
        spread = sum(self._distance(channel, curves[-1](free), other(free)) for other in others)
        return free[pick(np.sqrt(spread) + 1e-30, count)]

    def _distance(self, channel: Channel, values: Array, others: Array) -> Array:
        """The difference in units of the typical value; near a pole, that of the inverses."""
        typical = channel.unit / self._sampling.energy_scale
        return np.abs(values - others) / typical / np.maximum(1, np.abs(values) / typical) ** 2

    def _interpolant(self, channel: Channel, z: Points, looser: float = 1) -> RationalCurve:
        table = self._table(channel, z)
        z, values = solved_points(table), table[:, VALUE]
        if channel.mirror:
            right = z.real > 0
            z = np.concatenate([z, -z[right].conj()])
            values = np.concatenate([values, -values[right].conj()])
        moments = self._cache.arrays[self._key(channel, "moments")]
        noise = looser * self._residual(channel)
        return RationalCurve.through(z, values, moments, self._sampling.energy_scale, noise)

    def _curve_kind(self, channel: Channel) -> str | None:
        return next((kind for kind in CURVES if self._has(channel, kind)), None)

    def _from_curve(self, channel: Channel) -> Spectrum:
        kind, table = self._curve_kind(channel), self._table(channel)
        assert kind is not None
        packed = self._cache.arrays[self._key(channel, kind)]
        curve = CURVES[kind].unpacked(packed[:-1])
        errors = self._distance(channel, curve(solved_points(table)), table[:, VALUE])
        change = packed[-1].real  # over the last steps, relative to the tolerance
        return Spectrum(
            curve=curve,
            earlier=curve.earlier(),
            table=table,
            error=errors.max(initial=0),
            matsubara_error=MATSUBARA_SHARE * change * CURVE_TOLERANCE * self._sampling.residual,
            settled=change <= 1,
        )

    def _key(self, channel: Channel, what: str) -> str:
        return f"{self._label} {channel.name} {what}"

    def _has(self, channel: Channel, what: str) -> bool:
        return self._key(channel, what) in self._cache.arrays

    def _table(self, channel: Channel, z: Points | None = None) -> Array:
        empty = np.zeros((0, COLUMNS), dtype=complex)
        table = self._cache.arrays.get(self._key(channel, "points"), empty)
        return table if z is None else table[np.isin(table[:, Z], z)]

    def _convergence_test(self, channel: Channel, z: Points, method: str) -> ConvergenceTest:
        sampling, axis = self._sampling, self._sampling.contour.matsubara
        is_real = sampling.real and bool(channel.mirror) and method == "shifted"
        along = sampling.contour.along(mirrored=is_real)
        watched, by_error = np.concatenate([along, axis]), sampling.checked and not sampling.strict
        return ConvergenceTest(
            shifts=-1j * watched,
            tolerances=self._curve_tolerances(channel, watched) * (CURVE_SHARE if by_error else 1),
            gains=np.append(np.zeros(len(along)), channel.unit / axis.imag),
            typical=channel.unit / sampling.energy_scale,
            solved=-1j * z[: len(z) * sampling.strict],
            residual=CURVE_SHARE * sampling.residual,
            step_ratio=sampling.step_ratio,
        )

    def _until_solved(self, points: dict[Channel, Array], method: str) -> Iterator[Shares]:
        while any(shares := self._shares(points, method)):
            yield shares

    def _shares(self, points: dict[Channel, Array], method: str) -> Shares:
        shares: Shares = [[] for _ in range(self._group_count)]
        shared = method != "ksp"  # one curve serves all points
        for channel, z in points.items():
            if shared and self._has(channel, FAILED[method]):
                continue
            test = self._convergence_test(channel, z, method) if shared else None
            missing = z[~np.isin(z, self._table(channel)[:, Z])]
            missing = missing[np.lexsort((-missing.imag, missing.real))]
            groups = self._groups[channel]
            for turn, group in enumerate(groups):
                own = missing[owners(len(missing), len(groups), runs=not shared) == turn]
                if len(own) or (shared and turn == 0 and not self._curve_kind(channel)):
                    batch = Batch(
                        channel=channel,
                        method=method,
                        z=own,
                        residual=self._residual(channel),
                        tolerances=self._tolerances(channel, own),
                        energy_scale=self._sampling.energy_scale,
                        test=test,
                        warm=self._sampling.warm,
                    )
                    shares[group].append(batch)
        return shares
