"""The method ``projection``: waves of scattered points, until the projected curve has settled.

Each point is a task, which solves from the right and from the left. ``linalg/krylov/projection.py``
turns the solutions into a curve. Detailed balance reads the same left solutions.

Each element of G needs left solutions of its own. With those of the diagonal alone, Sigma between
orbitals gets false tails.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from heom_mpi._types import Array, Points, RealArray
from heom_mpi.heom.frequencies.curves import ProjectedCurve
from heom_mpi.heom.frequencies.points import curve_errors, etas_for, solve_from_guess, table_of
from heom_mpi.heom.frequencies.sampling import Sampling
from heom_mpi.heom.frequencies.saved import SavedPoints
from heom_mpi.heom.impurity.channels import Channel
from heom_mpi.heom.impurity.workspace import Workspace
from heom_mpi.linalg.krylov.convergence import ConvergenceTest
from heom_mpi.linalg.krylov.projection import ProjectedSystem, Subspaces
from heom_mpi.parallel.tasks import Task, Work

# Smaller waves place their points better. A wave grows to keep all ranks busy, up to a limit.
FIRST_POINTS = 12
FURTHER_POINTS = 4  # the curve is also compared with that without so many last points
LARGEST_WAVE = 32
MOST_POINTS = 96  # after so many, the method has failed
AXIS_RATIO = 4  # between the first points on the imaginary axis
# Each solve cuts its residual by this at least, so a curve cannot rest for want of new vectors.
LEAST_GAIN = 0.1
USUAL_PASSES = 40  # over Lambda, of a loose solve
MOMENT_VECTORS = 2  # b and Lambda b, which come before the points' solutions


class Projection:
    """Rank 0's side of one channel's projection, for which so many ``groups`` are free.

    It has the points that are ``solved``, and the small ``system``. The ranks keep the vectors.
    """

    def __init__(self, channel: Channel, groups: int) -> None:
        self.channel = channel
        self.solved = np.zeros(0, dtype=complex)
        self._wave = min(groups, LARGEST_WAVE)
        self._state: Array | None = None

    @property
    def curve(self) -> ProjectedCurve:
        """Returns the channel's -i p (Lambda - iz)^-1 b, as the points so far give it."""
        is_symmetric = self.channel.particle_hole is not None
        return ProjectedCurve(self.system.poles, self._earlier.poles, -1j, is_symmetric)

    def left_weights(self, shifts: Array) -> Array:
        """Returns y with p (Lambda + s)^-1 ~ y W, with the last points and without them."""
        now, earlier = (each.left_weights(shifts) for each in (self.system, self._earlier))
        return np.array([now, np.pad(earlier, ((0, 0), (0, FURTHER_POINTS)))])

    def is_settled(self, sampling: Sampling) -> bool:
        """Returns whether the points so far give the curve, on this sampling's contour too."""
        test = self._test(sampling)
        return len(self.solved) > 0 and bool(self._changes(test, sampling).max() <= 1)

    def begin(self, space: Workspace, state: Array, sampling: Sampling) -> Work[None]:
        """Takes the source of a ``state``, and solves the first points if there are none.

        Points that were solved for another state still serve.
        """
        test = self._test(sampling)
        is_first = self._state is None
        self._state = state
        yield from space.assemble([self.channel.sector])
        yield from space.on_all_ranks("frequencies", _set_source, self.channel, state, is_first)
        points = self.solved[:0]
        if is_first:
            count = max(FIRST_POINTS, min(self._wave, sampling.most_points))
            points = _first_points(1j * test.shifts, test.gains > 0, sampling.energy_scale, count)
        no_guesses = [() for _ in points]
        tasks = self._tasks(space, points, no_guesses, test, sampling)
        yield [space.task("frequencies", _multiply_sources, self.channel), *tasks]
        yield from self._take(space, slice(0, MOMENT_VECTORS + len(points)), points)

    def settle(self, space: Workspace, state: Array, sampling: Sampling) -> Work[float]:
        """Returns the curve's last change over its tolerance, after adding points until that is 1.

        The source is that of the ``state``.
        """
        if state is not self._state:
            yield from self.begin(space, state, sampling)
        test = self._test(sampling)
        while True:
            changes = self._changes(test, sampling)
            if changes.max() <= 1 or len(self.solved) >= min(MOST_POINTS, sampling.most_points):
                return float(changes[test.is_required].max(initial=0))
            yield from self.add_wave(space, sampling)

    def add_wave(self, space: Workspace, sampling: Sampling) -> Work[None]:
        """Solves further points where the curve last moved most, from the projected solutions."""
        test = self._test(sampling)
        room = min(MOST_POINTS, sampling.most_points) - len(self.solved)
        count = max(FURTHER_POINTS, min(self._wave, room))
        changes = self._changes(test, sampling)
        points = np.array(list(_further_points(1j * test.shifts, changes, self.solved, count)))
        rights = yield from self._combined(space, "right", self.system.right_weights(-1j * points))
        lefts = yield from self._combined(space, "left", self.system.left_weights(-1j * points))
        yield self._tasks(space, points, zip(rights, lefts, strict=True), test, sampling)
        del rights, lefts
        first = MOMENT_VECTORS + len(self.solved)
        yield from self._take(space, slice(first, first + count), points)

    def check(self, space: Workspace, z: Points, sampling: Sampling) -> Work[Array]:
        """Returns the table of some points, with true residuals. KSP improves those not done.

        A point's error is how far the curve still moves there, and how far its value is from it.
        """
        channel = self.channel
        curves = [self.curve]
        etas = etas_for(curves, channel, sampling, z)
        raised = z + 1j * etas
        weights = self.system.right_weights(-1j * raised)
        squares = yield from space.on_all_ranks(
            "frequencies", _squared_residuals, channel.name, weights, -1j * raised
        )
        residuals = np.sqrt(np.sum(squares, axis=0) / self.system.overlaps.squares[0, 0])
        values = -1j * weights @ self.system.overlaps.plain[0]
        (errors,) = curve_errors(curves, raised, values[None])
        table = table_of(z, values[None], residuals, 0, 0, etas, errors)
        undone = np.flatnonzero(~sampling.is_done(channel, z, values, residuals, errors))
        for first in range(0, len(undone), FURTHER_POINTS * self._wave):
            wave = undone[first : first + FURTHER_POINTS * self._wave]
            guesses = yield from self._combined(space, "right", weights[wave])
            table[wave] = yield [
                space.task(
                    "frequencies", solve_from_guess, (channel,), sampling, z[k], etas[k], guess
                )
                for k, guess in zip(wave, guesses, strict=True)
            ]
        return table

    def _test(self, sampling: Sampling) -> ConvergenceTest:
        """Returns when the curve has settled, on the whole contour and at no further points."""
        return sampling.convergence_test(self.channel, self.solved[:0], real=False)

    def _changes(self, test: ConvergenceTest, sampling: Sampling) -> RealArray:
        """Returns how far the last points have moved each watched value, over its tolerance."""
        values = self.system.poles(test.shifts)
        allowed = test.allowed(values)
        along = test.gains == 0  # the contour, as against the Matsubara axis
        negligible = sampling.negligible(self.channel, self.curve, 1j * test.shifts[along])
        allowed[along] = np.maximum(allowed[along], negligible)
        changes = np.abs(values - self._earlier.poles(test.shifts)) / allowed
        return np.nan_to_num(changes, nan=1e30)

    def _tasks(
        self,
        space: Workspace,
        points: Points,
        guesses: Iterable[tuple[Array, ...]],
        test: ConvergenceTest,
        sampling: Sampling,
    ) -> list[Task]:
        """Returns a task for each further point, which starts from its pair of guesses, if any."""
        first = MOMENT_VECTORS + len(self.solved)
        return [
            space.task(
                "frequencies",
                _solve,
                self.channel,
                number,
                z,
                _tolerance(z, test, sampling),
                pair,
                length=expected_passes(z / sampling.energy_scale),
            )
            for number, (z, pair) in enumerate(zip(points, guesses, strict=True), first)
        ]

    def _take(self, space: Workspace, numbers: slice, points: Points) -> Work[None]:
        """Projects on all vectors, and on all but the last few, which shows what still moves."""
        by_rank = yield from space.on_all_ranks("frequencies", _take, self.channel, numbers)
        self.solved = np.append(self.solved, points)
        self.system, self._earlier = (system for systems in by_rank for system in systems)

    def _combined(self, space: Workspace, side: str, weights: Array) -> Work[Array]:
        """Returns the whole vectors weights V or weights W, for the "right" or "left" side."""
        name = self.channel.name
        blocks = yield from space.on_all_ranks("frequencies", _combined, name, side, weights)
        return np.hstack(blocks)


def by_projection(
    space: Workspace, projection: Projection, sampling: Sampling, z: Points, saved: SavedPoints
) -> Work[None]:
    """Saves the channel's curve and its table at the points z, or that the method has failed."""
    if saved.curves() and not len(saved.unsolved(z)):
        return
    change = yield from projection.settle(space, space.state, sampling)
    if not change <= 1 or not len(projection.system.poles.rates):
        return saved.save_failure("projection")
    unsolved = saved.unsolved(z)
    if len(unsolved):
        saved.add((yield from projection.check(space, unsolved, sampling)))
    saved.save_curves([projection.curve], change)


def expected_passes(z: complex) -> float:
    """Returns the passes over Lambda of a loose solve, for z in units of the energy scale."""
    return float(USUAL_PASSES / 2 * (1 + 0.5 / np.sqrt(abs(z) + z.imag)))


def _tolerance(z: complex, test: ConvergenceTest, sampling: Sampling) -> float:
    """Returns the residual for a point. Its error is about both residuals' product over Im z."""
    nearest = np.abs(z - 1j * test.shifts).argmin()
    height = min(z.imag / sampling.energy_scale, 1)
    return float(np.sqrt(test.tolerances[nearest] * height / test.typical))


def _first_points(watched: Points, on_axis: Array, energy: float, count: int) -> Points:
    """Returns some points up the imaginary axis, and the rest half their spacing above the contour.

    The last few are spaced evenly, so that a curve can do without them.
    """
    lowest = watched[on_axis][0]
    along = watched[~on_axis]
    steps = 1 + int(np.log(max(1, energy / lowest.imag)) / np.log(AXIS_RATIO))
    axis = lowest.real + 1j * lowest.imag * AXIS_RATIO ** np.arange(min(steps, count // 2))
    # The contour is dense near the Fermi level, where the points on the axis serve.
    measure = np.arcsinh((along.real - lowest.real) / energy)
    ends = np.interp(np.linspace(measure[0], measure[-1], count - len(axis) + 1), measure, along)
    middles = (ends[1:] + ends[:-1]) / 2
    middles = middles.real + 1j * np.maximum(middles.imag, np.diff(ends.real) / 2)
    last = ((np.arange(FURTHER_POINTS) + 0.5) * len(middles) / FURTHER_POINTS).astype(int)
    return np.concatenate([axis, np.delete(middles, last), middles[last]])


def _further_points(
    watched: Points, changes: RealArray, solved: Points, count: int
) -> Iterator[complex]:
    """Yields points above the largest changes, by half the distance to the nearest other point."""
    for _ in range(count):
        worst = watched[np.argmax(changes)]
        point = worst.real + 1j * max(worst.imag, np.abs(solved - worst).min() / 2)
        yield point
        distance = np.abs(watched - worst)
        changes = changes * (distance / (distance + 2 * point.imag)) ** 2


# The tasks


def _set_source(space: Workspace, channel: Channel, state: Array, is_first: bool) -> None:
    """Gives every rank the source and the probe. All ranks share the work on the source."""
    system = space.system(channel.sector)
    block = space.block(channel.sector)
    rows = space.generator(channel.sector)
    if is_first:
        space.subspaces[channel.name] = Subspaces(block, system.metric(block))
    source = space.all_ranks.whole(
        space.source(system, channel.source, channel.sides, block) @ state
    )
    probe = system.probe(channel.probe, rows.span) / rows.matrix.metric
    space.subspaces[channel.name].sources = np.column_stack([source[rows.span], probe])


def _multiply_sources(space: Workspace, channel: Channel) -> None:
    """Keeps b and p, and their products with Lambda, as the first vectors."""
    rows = space.generator(channel.sector)
    subspaces = space.subspaces[channel.name]
    pair = subspaces.sources
    for number in range(MOMENT_VECTORS):
        product = rows.multiply_pair(pair, transposed=True)
        subspaces.solved[number] = (pair[:, 0], product[:, 0], pair[:, 1])
        pair = product


def _solve(
    space: Workspace,
    channel: Channel,
    number: int,
    z: complex,
    tolerance: float,
    guesses: tuple[Array, ...],
) -> None:
    """Keeps the right and the left solution at z, or what they add to the whole ``guesses``."""
    rows = space.generator(channel.sector)
    subspaces = space.subspaces[channel.name]
    missing = subspaces.sources
    if guesses:
        pair = np.column_stack([guess[rows.span] for guess in guesses])
        missing = missing - rows.multiply_pair(pair, transposed=True) + 1j * z * pair
        norm = rows.group.norm
        pairs = zip(missing.T, subspaces.sources.T, strict=True)
        residual = max(norm(part) / norm(source) for part, source in pairs)
        if residual != 0:
            tolerance /= residual
    sources = list(np.ascontiguousarray(missing.T))
    right, left = space.solve(rows, -1j * z, sources, min(tolerance, LEAST_GAIN), two_sided=True)
    subspaces.solved[number] = (right.vector, right.product, left.vector)


def _take(space: Workspace, channel: Channel, numbers: slice) -> list[ProjectedSystem]:
    """Returns this rank's share of two small systems, once it has its rows of the new vectors.

    They are the projections with the last points and without them, and two ranks solve one each.
    """
    span = space.generator(channel.sector).span
    overlaps = space.subspaces[channel.name].take(numbers, span, space.all_ranks)
    both = [overlaps, overlaps.leading(len(overlaps.plain) - FURTHER_POINTS)]
    return [ProjectedSystem(each) for each in both[space.all_ranks.share_of(len(both))]]


def _combined(space: Workspace, name: str, side: str, weights: Array) -> Array:
    """Returns this rank's block of weights V or weights W, for the "right" or "left" side."""
    return weights @ getattr(space.subspaces[name], side)


def _squared_residuals(space: Workspace, name: str, weights: Array, shifts: Array) -> RealArray:
    """Returns this rank's part of |b - (Lambda + s) weights V|^2 at each shift s."""
    return space.subspaces[name].squared_residuals(weights, shifts)
