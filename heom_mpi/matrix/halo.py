"""The exchange of ghosts: all at once for a product, or those of one step for a sweep."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from heom_mpi import compiled
from heom_mpi._ranges import ranges
from heom_mpi._types import Array, IntArray
from heom_mpi.hierarchy.coded import READ_BACK, READ_BY_BOTH, READ_ON, Layout
from heom_mpi.parallel.group import Group


@dataclass(frozen=True, eq=False, kw_only=True)
class Route:
    """Own ``rows`` go out, so many to each rank. Each rank's ghosts arrive at their ``places``."""

    group: Group
    rows: NDArray[np.int32]
    sent: IntArray
    received: IntArray
    places: IntArray

    def bound(self, vector: Array, room: Array) -> Callable[[], None]:
        """Fills the ghosts of a vector, whenever it is called. Several may share the ``room``."""
        packed, is_wide = room[: len(self.rows)], vector.ndim > 1 and np.iscomplexobj(vector)
        pack = compiled.bound("pack", len(packed), is_wide, self.rows, vector, packed)
        exchange = self.group.standing_exchange(
            _parts(packed, np.cumsum(self.sent) - self.sent, self.sent),
            _parts(vector, self.places, self.received),
        )

        def fill(_kept_alive: object = (self, vector, packed)) -> None:
            pack()
            exchange()

        return fill


def _parts(vector: Array, starts: IntArray, counts: IntArray) -> dict[int, Array]:
    spans = enumerate(zip(starts.tolist(), counts.tolist(), strict=True))
    return {
        rank: vector[start : start + count].view(float) for rank, (start, count) in spans if count
    }


class Halo:
    """The ``everything`` of a product, and the routes of a sweep."""

    def __init__(self, group: Group, layout: Layout) -> None:
        received = layout.ghost_counts
        sent = group.exchange(received, np.ones(group.size, dtype=int))[0]
        asked = group.exchange(layout.ghosts, received.sum(axis=(1, 2)))[0]
        asked -= layout.span.start
        self._counts, self._needed = (sent, received), group.sum(received.sum(axis=0))
        self._starts = [(np.cumsum(c) - c.ravel()).reshape(c.shape) for c in self._counts]
        self._starts[1] += len(layout.sides)
        self.everything = Route(
            group=group,
            rows=asked,
            sent=sent.sum(axis=(1, 2)),
            received=received.sum(axis=(1, 2)),
            places=self._starts[1][:, 0, 0],
        )

    @cached_property
    def back(self) -> list[Route | None]:
        return self._by_step(READ_BACK, READ_BY_BOTH)

    @cached_property
    def on(self) -> list[Route | None]:
        return self._by_step(READ_BY_BOTH, READ_ON)

    def _by_step(self, first: int, last: int) -> list[Route | None]:
        """The route after each step, or None if it needs none, for these readers' ghosts."""
        routes, whole = list[Route | None](), self.everything
        for step, needed in enumerate(self._needed[:, first : last + 1].any(axis=1)):
            sent, received = (c[:, step, first : last + 1].sum(axis=1) for c in self._counts)
            sent_at, places = (starts[:, step, first] for starts in self._starts)
            rows = whole.rows[ranges(sent_at, sent)[0]]
            route = replace(whole, rows=rows, sent=sent, received=received, places=places)
            routes.append(route if needed else None)
        return routes
