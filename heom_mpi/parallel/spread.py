"""Independent pieces of rank 0's own work, such as fits, which the idle ranks help with."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Protocol, TypeVar

Piece = TypeVar("Piece")
Done = TypeVar("Done")


class Helpers(Protocol):
    def map(self, function: Callable[[Any], Done], pieces: Sequence[Any]) -> list[Done]: ...

    @property
    def size(self) -> int: ...


# Baths and lattices are made before any run, and outlive it. So they hold no ranks themselves.
_IDLE: ContextVar[Helpers | None] = ContextVar("idle ranks", default=None)


@contextmanager
def helped_by(helpers: Helpers | None) -> Iterator[None]:
    token = _IDLE.set(helpers)
    try:
        yield
    finally:
        _IDLE.reset(token)


def helping_ranks() -> int:
    """Those that ``spread`` would use, with this one."""
    return helpers.size if (helpers := _IDLE.get()) else 1


def spread(function: Callable[[Piece], Done], pieces: Sequence[Piece]) -> list[Done]:
    """The function's value for each piece. All three are pickled, if there are idle ranks."""
    if (helpers := _IDLE.get()) is None or min(helpers.size, len(pieces)) < 2:
        return [function(piece) for piece in pieces]
    return helpers.map(function, pieces)
