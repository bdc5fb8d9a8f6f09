"""The exchange of *ghosts*: the elements of a vector that a rank reads, and another rank owns.

A product needs them all at once. A triangular solve gets them step by step.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from heom_mpi._ranges import ranges, starts_of
from heom_mpi._types import Array, IntArray
from heom_mpi.linalg import compiled
from heom_mpi.linalg.coded import READ_BACKWARD, READ_BY_BOTH, READ_FORWARD, Layout
from heom_mpi.parallel.group import Group


@dataclass(frozen=True, eq=False, kw_only=True)
class Route:
    """One exchange of ghosts, as this rank sees it.

    The own ``rows`` go out, ``sent[r]`` of them to rank r. From that rank come ``received[r]``
    ghosts, which are stored from ``places[r]`` onwards.
    """

    group: Group
    rows: NDArray[np.int32]
    sent: IntArray
    received: IntArray
    places: IntArray

    def bound(self, vector: Array, room: Array) -> Callable[[], None]:
        """Returns a function that fills the ghosts of a vector whenever it is called.

        What goes out is packed into ``room``, which several routes may share.
        """
        packed = room[: len(self.rows)]
        is_wide = vector.ndim > 1 and np.iscomplexobj(vector)
        pack = compiled.bound("pack", len(packed), is_wide, self.rows, vector, packed)
        exchange = self.group.standing_exchange(
            _parts(packed, starts_of(self.sent), self.sent),
            _parts(vector, self.places, self.received),
        )

        # The C call has only pointers to these arrays.
        def fill(_kept_alive: object = (self, vector, packed)) -> None:
            pack()
            exchange()

        return fill


def _parts(vector: Array, starts: IntArray, counts: IntArray) -> dict[int, Array]:
    """Returns, by rank, the views of a vector that are sent to it or received from it."""
    spans = enumerate(zip(starts.tolist(), counts.tolist(), strict=True))
    return {
        rank: vector[start : start + count].view(float) for rank, (start, count) in spans if count
    }


class Halo:
    """The routes of one layout: ``for_product``, and a list for each kind of substitution."""

    def __init__(self, group: Group, layout: Layout) -> None:
        received = layout.ghost_counts
        sent = group.exchange(received, np.ones(group.size, dtype=int))[0]
        asked = group.exchange(layout.ghosts, received.sum(axis=(1, 2)))[0]
        asked -= layout.span.start
        # These four are indexed (rank, step, readers), as the layout's ghost counts are.
        self._sent = sent
        self._received = received
        self._sent_at = starts_of(sent)
        self._received_at = starts_of(received) + len(layout.sides)
        self._needed = group.sum(received.sum(axis=0))  # by all ranks, indexed (step, readers)
        self.for_product = Route(
            group=group,
            rows=asked,
            sent=sent.sum(axis=(1, 2)),
            received=received.sum(axis=(1, 2)),
            places=self._received_at[:, 0, 0],
        )

    @cached_property
    def backward(self) -> list[Route | None]:
        """Returns the route after each step of a backward substitution; None if it has none."""
        return self._by_step(READ_BACKWARD, READ_BY_BOTH)

    @cached_property
    def forward(self) -> list[Route | None]:
        """Returns the route after each step of a forward substitution; None if it has none."""
        return self._by_step(READ_BY_BOTH, READ_FORWARD)

    def _by_step(self, first: int, last: int) -> list[Route | None]:
        """Returns each step's route for the ghosts whose readers are ``first`` to ``last``."""
        readers = slice(first, last + 1)
        routes: list[Route | None] = []
        for step, is_needed in enumerate(self._needed[:, readers].any(axis=1)):
            sent = self._sent[:, step, readers].sum(axis=1)
            positions, _ = ranges(self._sent_at[:, step, first], sent)
            route = replace(
                self.for_product,
                rows=self.for_product.rows[positions],
                sent=sent,
                received=self._received[:, step, readers].sum(axis=1),
                places=self._received_at[:, step, first],
            )
            routes.append(route if is_needed else None)
        return routes
