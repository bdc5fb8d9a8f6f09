"""The exchange of ghosts: all at once for a product, or those of one step for a sweep."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from heom_mpi._types import Array, IntArray
from heom_mpi.hierarchy.auxiliaries import ranges
from heom_mpi.hierarchy.coded import READ_BACK, READ_BY_BOTH, READ_ON, Layout
from heom_mpi.krylov.group import Group


@dataclass(frozen=True, eq=False, kw_only=True)
class Route:
    """Own ``rows`` go out, so many to each rank. Each rank's ghosts arrive at their ``places``."""

    group: Group
    rows: IntArray
    sent: IntArray
    received: IntArray
    places: IntArray

    def bound(self, vector: Array, room: Array | None = None) -> Callable[[], None]:
        """Fills the ghosts of a vector, whenever it is called. Several may share the ``room``."""
        rows, shape = self.rows, (len(self.rows), *vector.shape[1:])
        packed = np.empty(shape, vector.dtype) if room is None else room[: len(rows)]
        exchange = self.group.standing_exchange(
            _parts(packed, np.cumsum(self.sent) - self.sent, self.sent),
            _parts(vector, self.places, self.received),
        )

        def fill() -> None:
            vector.take(rows, 0, packed, "clip")
            exchange()

        return fill


def _parts(vector: Array, starts: IntArray, counts: IntArray) -> dict[int, Array]:
    spans = enumerate(zip(starts.tolist(), counts.tolist(), strict=True))
    return {
        rank: vector[start : start + count].view(float) for rank, (start, count) in spans if count
    }


class Halo:
    """``back`` and ``on`` have the route after each step of a sweep, or None if it needs none."""

    def __init__(self, group: Group, layout: Layout) -> None:
        received, ranks, count = layout.ghost_counts, group.size, len(layout.sides)
        sent = group.exchange(received, np.ones(ranks, dtype=int))[0]
        asked = group.exchange(layout.ghosts, received.sum(axis=(1, 2)))[0] - layout.span.start
        sent_at, received_at = (
            (np.cumsum(c) - c.ravel()).reshape(c.shape) for c in (sent, received)
        )
        needed = group.sum(received.sum(axis=0))

        def route(steps: slice, first: int, last: int) -> Route:
            part, start = np.s_[:, steps, first : last + 1], np.s_[:, steps.start, first]
            counts = sent[part].sum(axis=(1, 2))
            return Route(
                group=group,
                rows=asked[ranges(sent_at[start], counts)[0]].astype(np.intp),
                sent=counts,
                received=received[part].sum(axis=(1, 2)),
                places=count + received_at[start],
            )

        self.everything = route(slice(0, None), READ_BACK, READ_ON)
        self.back, self.on = (
            [
                route(slice(step, step + 1), first, last) if used[first : last + 1].any() else None
                for step, used in enumerate(needed)
            ]
            for first, last in ((READ_BACK, READ_BY_BOTH), (READ_BY_BOTH, READ_ON))
        )
