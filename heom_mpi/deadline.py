"""The time by which the present piece of work must end.

``TimeLimit`` sets it on rank 0, and ``Scheduler`` sends it to the other ranks with every task. Any
loop that can run for seconds calls ``stop_if_late``. Ranks that share a linear solve must stop
together, and call ``Group.stop_if_asked`` instead. Rank 0 also uses these pauses in a task to hand
out the next ones.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from heom_mpi.errors import OutOfTime

_DEADLINE: ContextVar[float] = ContextVar("deadline", default=math.inf)
_STARTED: ContextVar[float | None] = ContextVar("started", default=None)
_DUTY: ContextVar[Callable[[], None] | None] = ContextVar("duty", default=None)


@contextmanager
def counting_start_up() -> Iterator[None]:
    """Makes the first run in this context count its time from now, before the libraries load."""
    token = _STARTED.set(time.monotonic())
    try:
        yield
    finally:
        _STARTED.reset(token)


def start_up_seconds() -> float:
    """Returns the seconds since ``counting_start_up`` began. Any later run of a sweep gets 0."""
    started = _STARTED.get()
    _STARTED.set(None)
    return 0.0 if started is None else time.monotonic() - started


@contextmanager
def within(seconds: float) -> Iterator[None]:
    """Sets the deadline to so many seconds from now, for the duration of the context."""
    token = _DEADLINE.set(time.monotonic() + seconds)
    try:
        yield
    finally:
        _DEADLINE.reset(token)


def seconds_left() -> float:
    """Returns the seconds until the deadline: negative once it has passed, infinite without one."""
    return _DEADLINE.get() - time.monotonic()


@contextmanager
def attending(duty: Callable[[], None] | None) -> Iterator[None]:
    """Makes every ``attend`` within the context call this function."""
    token = _DUTY.set(duty)
    try:
        yield
    finally:
        _DUTY.reset(token)


def attend() -> None:
    """Does what must not wait for the end of the present piece of work, if there is any."""
    if duty := _DUTY.get():
        duty()


def stop_if_late() -> None:
    """Calls ``attend``, and raises ``OutOfTime`` if the deadline has passed."""
    attend()
    if seconds_left() < 0:
        raise OutOfTime("out of time")
