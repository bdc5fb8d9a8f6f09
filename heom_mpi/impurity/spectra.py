"""Steps 3 to 5 as rank 0 sees them: scatter the points, gather the values, join them to curves."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from heom_mpi._types import Array, ArrayFunction
from heom_mpi.impurity.channels import Channel
from heom_mpi.impurity.frequencies import Contour, KrylovCurve, RationalCurve, pick
from heom_mpi.impurity.points import COLUMNS, Job
from heom_mpi.impurity.worker import Worker
from heom_mpi.krylov.lanczos import Goal
from heom_mpi.parallel.crew import Crew

WATCHED_POINTS = 300
MATSUBARA_POINTS = 6
FALLBACK_POINTS = 96
INTERPOLATION_COST = 50  # points that carry a curve need residuals this much smaller
FEWEST_POINTS = 8
MATSUBARA_SHARE = 0.02  # of the tolerance, since the accuracy is measured there


@dataclass(frozen=True, eq=False)
class Request:
    """``tolerance`` bounds the curves' error on the contour, in units of 1 / energy."""

    contour: Contour
    count: int
    energy: float
    tolerance: float
    residual: float
    shifted: bool
    checked: bool  # every point gets a solution vector and a true residual
    confirm: bool
    warm: bool
    overtime: float  # as in ``Goal``


@dataclass(frozen=True, eq=False)
class Spectrum:
    """One channel's curve, its solved points (as in ``Report``), and the curve's own errors.

    ``earlier`` is the curve before the last steps or points, and shows where it still moves.
    """

    curve: ArrayFunction
    earlier: ArrayFunction
    table: Array
    error: float
    matsubara_error: float
    settled: bool = True


@dataclass
class Memo:
    """Finished work, as plain arrays that a checkpoint can hold."""

    arrays: dict[str, Array] = field(default_factory=dict)
    changed: Callable[[], None] = lambda: None


def solved_points(table: Array) -> Array:
    return table[:, 0] + 1j * table[:, 5]


def sharing(channels: list[Channel], groups: int, shifted: bool) -> dict[str, list[int]]:
    """The groups that work on each channel.

    A Krylov space costs the same for any number of points.
    """
    if not shifted:
        return {channel.name: list(range(groups)) for channel in channels}
    turn = min(groups, len(channels))
    return {c.name: list(range(k % turn, groups, turn)) for k, c in enumerate(channels)}


def dealt(count: int, groups: int, runs: bool) -> Array:
    """The group of each of some ascending points, interleaved since costs vary with frequency.

    Separate solves share factors and starting guesses with their neighbours, so they are dealt in
    runs, out and back.
    """
    if not runs or count < 4 * groups:
        return np.arange(count) % groups
    run = np.arange(count) * 2 * groups // count
    return np.minimum(run, 2 * groups - 1 - run)


class Dealer:
    def __init__(
        self, crew: Crew[Worker], group_size: int, request: Request, memo: Memo, label: str
    ) -> None:
        self._crew, self._group_size, self._request = crew, group_size, request
        self._memo, self._label = memo, label

    def spectra(
        self, channels: list[Channel], guides: dict[str, ArrayFunction]
    ) -> dict[str, Spectrum]:
        request = self._request
        self._groups = sharing(channels, self._crew.ranks.size // self._group_size, request.shifted)
        spectra = {}
        if request.shifted:
            points = {c: self._first_points(c, 1.0, guides.get(c.name)) for c in channels}
            self._deal({c: z[: len(z) * request.checked] for c, z in points.items()}, shifted=True)
            spectra = {c.name: self._from_krylov(c) for c in channels if self._has(c, "krylov")}
        remaining = [channel for channel in channels if channel.name not in spectra]
        return spectra | self._by_interpolation(remaining, guides)

    def _count(self, channel: Channel) -> int:
        # After a breakdown the points must carry the whole curve, however few were asked for.
        count = max(self._request.count, FALLBACK_POINTS * self._has(channel, "breakdown"))
        return -(-count // 2) if channel.mirror else count

    def _residual(self, channel: Channel) -> float:
        return self._request.residual / (
            INTERPOLATION_COST if self._has(channel, "breakdown") else 1
        )

    def _first_points(self, channel: Channel, share: float, guide: ArrayFunction | None) -> Array:
        contour, count = self._request.contour, round(share * self._count(channel))
        axis = contour.matsubara
        axis = axis[pick(0.7 ** np.arange(len(axis)), min(MATSUBARA_POINTS, count // 4, len(axis)))]
        return np.concatenate([axis, contour.place(count - len(axis), bool(channel.mirror), guide)])

    def _by_interpolation(
        self, channels: list[Channel], guides: dict[str, ArrayFunction]
    ) -> dict[str, Spectrum]:
        """Solve 5/8 of the points, and the rest in three rounds where the curve still moves."""
        contour = self._request.contour
        curves: dict[Channel, list[RationalCurve]] = {channel: [] for channel in channels}
        points = {c: self._first_points(c, 5 / 8, guides.get(c.name)) for c in channels}
        for rounds_left in (3, 2, 1, 0):
            self._deal(points, shifted=False)
            for channel, found in curves.items():
                found.append(self._interpolant(channel, points[channel]))
                if rounds_left:
                    count = (self._count(channel) - len(points[channel])) // rounds_left
                    free = contour.along(2000, bool(channel.mirror))
                    free = free[~np.isin(free, points[channel])]
                    rougher = self._interpolant(channel, points[channel], looser=10)
                    doubt = self._distance(channel, found[-1](free), rougher(free))
                    if len(found) > 1:
                        doubt += self._distance(channel, found[-1](free), found[-2](free))
                    added = free[pick(np.sqrt(doubt) + 1e-30, count)]
                    points[channel] = np.concatenate([points[channel], added])
        spectra = {}
        for channel, found in curves.items():
            table = self._table(channel, points[channel])
            on_contour, on_axis = (
                # With hardly any points the last round adds none, and the curve is a guess.
                self._distance(channel, found[-1](z), found[-2](z)).max()
                + (len(table) < FEWEST_POINTS)
                for z in (contour.along(2000, bool(channel.mirror)), contour.matsubara)
            )
            spectra[channel.name] = Spectrum(found[-1], found[-2], table, on_contour, on_axis)
        return spectra

    def _distance(self, channel: Channel, values: Array, others: Array) -> Array:
        """The difference in units of the typical value; near a pole, that of the inverses."""
        typical = channel.unit / self._request.energy
        return np.abs(values - others) / typical / np.maximum(1, np.abs(values) / typical) ** 2

    def _interpolant(self, channel: Channel, z: Array, looser: float = 1) -> RationalCurve:
        table = self._table(channel, z)
        z, values = solved_points(table), table[:, 1]
        if channel.mirror:
            right = z.real > 0
            z = np.concatenate([z, -z[right].conj()])
            values = np.concatenate([values, -values[right].conj()])
        moments = self._memo.arrays[self._key(channel, "moments")]
        noise = looser * self._residual(channel)
        return RationalCurve.through(z, values, moments, self._request.energy, noise)

    def _from_krylov(self, channel: Channel) -> Spectrum:
        packed, table = self._memo.arrays[self._key(channel, "krylov")], self._table(channel)
        curve = KrylovCurve.unpacked(packed[:-1])
        error = self._distance(channel, curve(solved_points(table)), table[:, 1]).max(initial=0)
        change = packed[-1].real  # over the last steps, relative to the tolerance
        doubt = change * self._request.tolerance
        return Spectrum(curve, curve.earlier(), table, error, MATSUBARA_SHARE * doubt, change <= 1)

    def _key(self, channel: Channel, what: str) -> str:
        return f"{self._label} {channel.name} {what}"

    def _has(self, channel: Channel, what: str) -> bool:
        return self._key(channel, what) in self._memo.arrays

    def _table(self, channel: Channel, z: Array | None = None) -> Array:
        table = self._memo.arrays.get(
            self._key(channel, "points"), np.zeros((0, COLUMNS), dtype=complex)
        )
        return table if z is None else table[np.isin(table[:, 0], z)]

    def _goal(self, channel: Channel, z: Array) -> Goal:
        request = self._request
        along = request.contour.along(WATCHED_POINTS, bool(channel.mirror))
        axis = request.contour.matsubara
        typical = channel.unit / request.energy
        tolerances = (
            request.tolerance * typical * np.repeat([1, MATSUBARA_SHARE], [len(along), len(axis)])
        )
        watched = np.concatenate([along, axis])
        gains = np.append(np.zeros(len(along)), channel.unit / axis.imag)
        return Goal(
            -1j * watched,
            tolerances,
            gains,
            typical,
            -1j * z,
            0.5 * request.residual,
            request.overtime,
        )

    def _deal(self, points: dict[Channel, Array], shifted: bool) -> None:
        """Scatter, gather and save until every point is solved."""
        while any(shares := self._shares(points, shifted)):
            per_rank = [share for share in shares for _ in range(self._group_size)]
            arrays = self._memo.arrays
            for reports in self._crew.scatter(Worker.solve, per_rank):
                for report in reports:
                    channel = next(c for c in points if c.name == report.name)
                    table = np.concatenate([self._table(channel), report.table])
                    arrays[self._key(channel, "points")] = table
                    arrays[self._key(channel, "moments")] = report.moments
                    if report.broke_down:
                        arrays[self._key(channel, "breakdown")] = np.ones(1)
                    if report.curve is not None:
                        packed = np.append(report.curve.packed(), report.unsettled)
                        arrays[self._key(channel, "krylov")] = packed
            self._memo.changed()
            self._crew.call(Worker.stop_if_asked)

    def _shares(self, points: dict[Channel, Array], shifted: bool) -> list[list[Job]]:
        request = self._request
        shares: list[list[Job]] = [[] for _ in range(self._crew.ranks.size // self._group_size)]
        for channel, z in points.items():
            if shifted and self._has(channel, "breakdown"):
                continue
            goal = self._goal(channel, z) if shifted else None
            missing = z[~np.isin(z, self._table(channel)[:, 0])]
            missing = missing[np.lexsort((-missing.imag, missing.real))]
            groups = self._groups[channel.name]
            for turn, group in enumerate(groups):
                own = missing[dealt(len(missing), len(groups), runs=not shifted) == turn]
                if len(own) or (shifted and turn == 0 and not self._has(channel, "krylov")):
                    settings = (
                        self._residual(channel),
                        request.energy,
                        goal,
                        request.confirm,
                        request.warm,
                    )
                    shares[group].append(Job(channel, own, *settings))
        return shares
