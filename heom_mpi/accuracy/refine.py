"""The one driver of refinement: solve, judge the result, refine its largest error, and solve again.

It drives a single impurity and the DMFT loop alike. Only the loop needs iterations to settle.

    Move                    When
    iterate                 the loop is above its rung's noise floor, or lacks only iterations
    refine                  a target is missed, or fewer than three rungs are solved
    try a last solve        nothing needs refining, and the next iteration should settle the loop
    repeat as a last solve  the run would end, but this solve has not reached the real axis
    end                     a last solve has met its targets, or nothing more would help

Whatever moves a result between two rungs counts as their error, and can cost a further rung. So a
selection that is kept also keeps its modes and their basis.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property, partial
from typing import Protocol, TypeVar

from heom_mpi.accuracy.approximation import Approximation, Observer
from heom_mpi.accuracy.forecast import Forecast
from heom_mpi.accuracy.ladder import Ladder, Rung
from heom_mpi.accuracy.targets import DESCRIPTIONS, Target
from heom_mpi.accuracy.tolerances import Resolution
from heom_mpi.errors import OutOfTime
from heom_mpi.heom.impurity.environment import Impurity
from heom_mpi.heom.impurity.memory import TooLarge
from heom_mpi.heom.solve.solver import ImpuritySolver
from heom_mpi.heom.truncation.interface import RUNGS_NEEDED
from heom_mpi.heom.truncation.kinds import least_for_accuracy

# The keys of [solver] by which a user fixes a source of error, so that it is not refined.
FIXING_KEYS = {"pade": "pade_order", "fit": "fit_terms", "krylov": "residual"}
LAST_SOLVES = 2  # the time of so many steps is kept for a last solve

log = logging.getLogger(__name__)

State = TypeVar("State")
Judge = Callable[[Approximation], list[Target]]  # further targets, which only a whole result shows


class Move(Enum):
    """What the driver does after an attempt. The values are its log lines."""

    ITERATE = "iterating on"
    REFINE = "refining"
    TRY_LAST = "the next iteration may be the last"
    REPEAT_AS_LAST = "solving the same bath again, on the real axis and with true residuals"
    END = "done"


@dataclass(frozen=True, kw_only=True)
class Settling:
    """How an attempt stands to its fixed point. The defaults are for a problem that has none."""

    unsettled: str | None = None  # why this is not yet a stable fixed point
    is_at_floor: bool = True  # near enough for a rung that is not the last
    is_stalled: bool = True  # iterating would not help
    is_one_step_away: bool = False  # the next iteration is expected to settle


@dataclass(frozen=True, eq=False, kw_only=True)
class Attempt:
    """One solve of every impurity, with its errors.

    The ``ladder`` has the truncations as they were built, and each impurity has an entry in
    ``approximations``. A ``final`` solve reaches the real axis, and has true residuals.
    """

    ladder: Ladder
    approximations: tuple[Approximation, ...]
    accuracy: Target | None  # None if the user has fixed the truncation
    is_final: bool
    settling: Settling = Settling()
    must_end: bool = False  # no iteration is left, or a solution is unphysical
    judge: Judge | None = None

    @property
    def impurities(self) -> list[Impurity]:
        """Returns the impurities that were solved, with their baths as modes."""
        return [each.solution.impurity for each in self.approximations]

    @property
    def joined(self) -> Approximation:
        """Returns the first impurity's approximation, with the others attached."""
        return self.approximations[0].replace_keeping_cache(others=self.approximations[1:])

    @cached_property
    def _judged(self) -> list[Target]:
        """Returns the targets of the ``judge``, which are costly and so are worked out once."""
        return self.judge(self.joined) if self.judge else []

    def targets(self, settled: bool) -> Iterator[Target]:
        """Yields the targets that this attempt must meet, the cheapest first.

        The targets on the real axis are known only after a last solve that has ``settled``.
        """
        if self.accuracy:
            yield self.accuracy
        if self.is_final and settled:
            for each in self.approximations:
                yield from each.real_axis_targets()
            yield from self._judged


class Subject(Protocol[State]):
    """What ``refine`` solves. A ``State`` is all that it carries from one attempt to the next."""

    def attempt(self, state: State) -> tuple[State, Attempt]:
        """Returns the state after one solve of every impurity, and that solve's result."""

    def next_state(self, state: State, attempt: Attempt, ladder: Ladder, move: Move) -> State:
        """Returns the state for the attempt after this move, on this ladder."""

    def too_fine(self, resolution: Resolution) -> str | None:
        """Returns why the subject cannot have this resolution, or None if it can."""


def refine(
    solver: ImpuritySolver,
    subject: Subject[State],
    state: State,
    observe: Observer,
    has_result: bool = False,
    judge: Judge | None = None,
) -> Approximation:
    """Returns the first impurity's result, with the others attached, once nothing more would help.

    The result lists any targets that it misses. ``observe`` gets that of every attempt, with the
    state from which a run can go on. Time cannot cut the first attempt short, unless the caller
    ``has_result`` to end with.
    """
    last: tuple[State, Attempt] | None = None
    while True:
        is_cut_short = False
        try:
            with solver.time.enforced() if last or has_result else nullcontext():
                solved, attempt = subject.attempt(state)
            attempt = replace(attempt, judge=judge)
            ladder, move = _decide(solver, subject, attempt)
        except (OutOfTime, TooLarge) as stop:  # a loop's next bath can have more modes
            if last is None:
                raise
            solved, attempt = last  # the run ends with the attempt before
            reason = (
                f"in the next step {stop}" if isinstance(stop, TooLarge) else solver.time.reason
            )
            ladder = replace(attempt.ladder, obstacle=reason)
            move = Move.END
            is_cut_short = True
        if move not in (Move.ITERATE, Move.REFINE):  # those have given their reasons
            log.info(move.value)
        misses = _misses(solver, attempt, ladder) if move is Move.END else []
        next_input = subject.next_state(solved, attempt, ladder, move)
        # A run that is killed during the analysis must repeat this attempt, not make another.
        saved = state if move is Move.END else next_input
        result = attempt.joined.replace_keeping_cache(misses=tuple(misses), state=saved)
        observe(replace(result, new_steps=0) if is_cut_short else result)
        if move is Move.END:
            return result.replace_keeping_cache(state=next_input) if misses else result
        if move is Move.REFINE and len(ladder.below) > len(attempt.ladder.below):
            Forecast.of(solver, attempt.approximations, ladder.rung).announce()
        state = next_input
        last = (solved, attempt)


def _late(solver: ImpuritySolver, ladder: Ladder) -> Ladder:
    """Returns the ladder with the time limit as the obstacle to any further refinement."""
    return replace(ladder, obstacle=solver.time.reason)


def _decide(
    solver: ImpuritySolver, subject: Subject[State], attempt: Attempt
) -> tuple[Ladder, Move]:
    """Returns the ladder for the next attempt, refined or with an obstacle, and the next move."""
    ladder = attempt.ladder
    settling = attempt.settling
    ending = Move.END if attempt.is_final else Move.REPEAT_AS_LAST
    if attempt.must_end:
        return ladder, ending
    if solver.time.left < LAST_SOLVES * attempt.approximations[0].history[-1].seconds:
        return _late(solver, ladder), ending
    try:
        with solver.time.enforced_on_analysis():
            targets = attempt.targets(settled=not settling.unsettled)
            unmet = next((each for each in targets if not (each.is_met or each.hopeless)), None)
    except OutOfTime:
        return _late(solver, ladder), ending

    target = None if ladder.obstacle else _to_refine_for(attempt, unmet)
    if target:
        if not (settling.is_at_floor or settling.is_stalled):
            return ladder, Move.ITERATE
        top = [each.budget for each in attempt.approximations]
        refusal = partial(_refusal, solver, subject, attempt)
        ladder = ladder.refined(target, attempt.impurities, top, refusal)
        if not ladder.obstacle:
            return ladder, Move.REFINE

    if ladder.obstacle:
        is_done = settling.is_stalled or not settling.unsettled
    else:
        is_done = not (unmet or settling.unsettled)
    if is_done:
        return ladder, ending
    stays_final = attempt.is_final and not settling.unsettled
    return ladder, Move.TRY_LAST if settling.is_one_step_away or stays_final else Move.ITERATE


def _to_refine_for(attempt: Attempt, unmet: Target | None) -> Target | None:
    """Returns the target to refine for; None if all are met, or iterations would meet them."""
    if not attempt.ladder.is_complete:
        return attempt.accuracy
    if unmet and not unmet.settled < unmet.bound:
        return unmet
    target = unmet
    if target is None and attempt.settling.unsettled:
        target = attempt.accuracy
    if target is None or not attempt.settling.is_stalled:
        return None
    # What keeps a loop from settling is most likely its largest error.
    target = replace(target, sizes=target.sizes | {"fixed_point": 0.0})
    return replace(target, sizes=target.sizes | {target.largest: target.bound})


def _refusal(
    solver: ImpuritySolver,
    subject: Subject[State],
    attempt: Attempt,
    source: str,
    finer: Ladder,
) -> str | None:
    """Returns why a source of error cannot be refined to the ``finer`` ladder, or else None."""
    settings = solver.settings
    key = settings.fixed_by if source == "truncation" else FIXING_KEYS.get(source)
    if key and getattr(settings, key) is not None:
        return f"solver.{key} fixes {DESCRIPTIONS[source]}"
    if source == "data":
        return "only an input with less noise, or on a finer real axis, would narrow it"
    if source == "sites":
        return "a tighter solver.accuracy would solve them apart"
    if source != "truncation":
        return subject.too_fine(finer.resolution)
    if not finer.is_refinable:
        return "without interaction the truncation is exact"
    try:
        seconds = Forecast.of(solver, attempt.approximations, finer.rung).seconds
    except TooLarge as refusal:
        return f"on the next rung {refusal}"
    return solver.time.reason if seconds > solver.time.left else None


def _misses(solver: ImpuritySolver, attempt: Attempt, ladder: Ladder) -> list[str]:
    """Returns a sentence for each way in which the last attempt falls short."""
    steps = len(attempt.approximations[0].history)
    unsettled = attempt.settling.unsettled
    misses = [f"after {steps} iterations {unsettled}"] if unsettled else []
    if not ladder.is_complete and attempt.accuracy and attempt.accuracy.is_met:
        because = f": {ladder.obstacle}" if ladder.obstacle else ""
        misses.append(f"the error estimate rests on too few truncations{because}")
    try:
        with solver.time.enforced_on_analysis():
            for target in attempt.targets(settled=True):
                misses += target.misses(ladder.obstacle)
    except OutOfTime:
        misses.append(f"the targets on the real axis have not been judged: {solver.time.reason}")
    misses += _slow_under_bias(attempt)
    if not attempt.is_final:
        misses.append(f"the last solve, on the real axis, is missing: {ladder.obstacle}")
    for each in attempt.approximations:
        misses += each.solution.failures
    return misses


def _slow_under_bias(attempt: Attempt) -> list[str]:
    """Returns a sentence if slow relaxation out of equilibrium alone misses the accuracy."""
    target = attempt.accuracy
    is_thermal = attempt.impurities[0].problem.in_equilibrium
    if is_thermal or target is None or target.sizes["relaxation"] <= target.bound:
        return []
    return [
        "a local state hardly relaxes, as a spin does in a gap of the leads, and out of "
        "equilibrium only that rate fixes its population. If the bias is far below the "
        "temperature, leave it out: detailed balance then needs no rate"
    ]


def too_large(solver: ImpuritySolver, impurities: Sequence[Impurity], rung: Rung) -> str | None:
    """Returns why the hierarchies of a rung are not expected to fit, or None if they are."""
    try:
        for impurity, truncation in zip(impurities, rung, strict=True):
            solver.bytes_needed(impurity, truncation)
    except TooLarge as refusal:
        return str(refusal)
    return None


def first_ladder(
    solver: ImpuritySolver,
    impurities: Sequence[Impurity],
    ladder: Ladder,
    rungs: int = RUNGS_NEEDED,
) -> Ladder:
    """Returns the ladder on the first of so many planned ``rungs``.

    It starts lower if the rungs that an error estimate needs would not fit. Raises ``TooLarge`` if
    not even the lowest does, or if the accuracy is beyond all reach.
    """
    if solver.settings.is_boundless and ladder.is_refinable:
        for impurity in impurities:
            solver.bytes_needed(impurity, least_for_accuracy(impurity))
    pairs = list(zip(ladder.rung, impurities, strict=True))
    ladder = replace(ladder, rung=tuple(t.planned(i, rungs) for t, i in pairs))
    expected = tuple(t.expected(i) for t, i in zip(ladder.rung, impurities, strict=True))
    while too_large(solver, impurities, ladder.up(impurities, RUNGS_NEEDED - 1)):
        lower = ladder.down(impurities, 1)
        if lower == ladder.rung:
            break
        ladder = replace(ladder, rung=lower)
    if refusal := too_large(solver, impurities, ladder.rung):
        raise TooLarge(refusal)
    log.info(
        "starting with %s; expecting to end with %s",
        " and ".join(map(str, ladder.rung)),
        " and ".join(map(str, expected)),
    )
    return ladder
