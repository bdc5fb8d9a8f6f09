"""The exceptions that the package raises on purpose."""

from collections.abc import Iterator
from contextlib import contextmanager


class HeomError(Exception):
    """The base of all errors that the package raises on purpose. Its message is for the user."""


class InputError(HeomError, ValueError):
    """A config, file or argument that cannot be used. It is also a ``ValueError``."""


class Stopped(HeomError):
    """A run that saved its state and stopped on request."""


class OutOfTime(Stopped):
    """A solve that ``solver.max_minutes`` cut short. The run ends with what it has."""


class OutOfMemory(MemoryError):
    """A lack of memory, with a message for the user that names the rank."""


class RankFailure(HeomError):
    """A rank failed while others were busy or blocked. Only an abort can end them."""


class PartnerFailed(HeomError):
    """Another rank that shares this one's work has failed, and reports why."""


@contextmanager
def errors_in(place: str) -> Iterator[None]:
    """Puts the name of a file or key in front of any input error within the context."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{place}: {error}") from None
