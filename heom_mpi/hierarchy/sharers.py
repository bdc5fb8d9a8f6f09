"""The ranks that share a piece of work, as far as this folder needs to know them."""

from typing import Protocol

from heom_mpi._types import Array


class Sharers(Protocol):
    rank: int
    size: int

    def whole(self, local: Array) -> Array:
        """All ranks' parts, joined along the first axis."""


class Alone:
    rank, size = 0, 1

    def whole(self, local: Array) -> Array:
        return local


ALONE = Alone()


def share_of(count: int, sharers: Sharers) -> slice:
    """This rank's equal part of so many things."""
    return slice(*(count * rank // sharers.size for rank in (sharers.rank, sharers.rank + 1)))
