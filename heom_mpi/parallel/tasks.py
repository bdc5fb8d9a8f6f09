"""Tasks, which are all that rank 0 hands to the other ranks, and the code that asks for them.

Rank 0 runs the physics as plain serial code. Where it needs linear solves, it yields a *wave* of
independent tasks, and gets their values back:

    def green(points) -> Work[list]:
        values = yield [Task(function=solve, arguments=(z,), stage="frequencies") for z in points]
        return values

``Scheduler.run`` carries out such a piece of work, and ``together`` joins the waves of several.
"""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from heom_mpi import deadline

Piece = TypeVar("Piece")
Value = TypeVar("Value")


@dataclass(frozen=True, eq=False, kw_only=True)
class Task:
    """The call ``function(worker, *arguments)``, whose time counts for a ``stage``.

    One group of ``group_size`` ranks takes it. Its value must not depend on which, or on what they
    did before. A task without a group size runs on all ranks, and has the list of their values.
    """

    function: Callable[..., Any]
    arguments: tuple[Any, ...] = ()
    stage: str
    group_size: int | None = 1
    length: float = 1.0  # expected, in any unit; the longest tasks of a wave are handed out first


Work = Generator[list[Task], list[Any], Value]


def together(works: Iterable[Work[Value]]) -> Work[list[Value]]:
    """Returns the value of each piece of work. They advance side by side, one wave at a time.

    Tasks for all ranks go first, while those for the queue wait. So solves that come after
    different preparations still meet in one wave, whose time is that of the longest.
    """
    running = dict(enumerate(works))
    answers: dict[int, Any] = dict.fromkeys(running)
    waves: dict[int, list[Task]] = {}
    values: dict[int, Value] = {}
    while True:
        for number in list(answers):
            try:
                waves[number] = running[number].send(answers.pop(number))
            except StopIteration as end:
                values[number] = end.value
        if not waves:
            return [values[number] for number in running]
        for_all = [n for n, wave in waves.items() if all(t.group_size is None for t in wave)]
        due = {number: waves.pop(number) for number in sorted(for_all or waves)}
        found = iter((yield [task for wave in due.values() for task in wave]))
        answers = {number: [next(found) for _ in wave] for number, wave in due.items()}
        del due, found  # frees the tasks' vectors as soon as the work does


class Runner(Protocol):
    """What ``scattered`` needs of the scheduler."""

    @property
    def size(self) -> int:
        """Returns the number of ranks."""

    def map(self, function: Callable[[Any], Value], pieces: Sequence[Any]) -> list[Value]:
        """Returns the function's value for each piece."""


# Baths and lattices are made before any run, and outlive it. So they hold no scheduler themselves.
_RUNNER: ContextVar[Runner | None] = ContextVar("scheduler", default=None)


@contextmanager
def scheduled_by(runner: Runner | None) -> Iterator[None]:
    """Makes ``scattered`` use this scheduler's ranks, for the duration of the context."""
    token = _RUNNER.set(runner)
    try:
        yield
    finally:
        _RUNNER.reset(token)


def rank_count() -> int:
    """Returns the number of ranks that ``scattered`` would use, with this one."""
    runner = _RUNNER.get()
    return runner.size if runner else 1


def scattered(function: Callable[[Piece], Value], pieces: Sequence[Piece]) -> list[Value]:
    """Returns the function's value for each piece, such as a fit or a block of k.

    During a run each piece is a task, but a lone one is not, and so may scatter its own work. No
    piece is begun after the deadline.
    """
    if (runner := _RUNNER.get()) and len(pieces) > 1:
        return runner.map(function, pieces)
    values = []
    for piece in pieces:
        deadline.stop_if_late()
        values.append(function(piece))
    return values
