"""Orbits with their effects, and the choice among them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from heom_mpi._types import RealArray
from heom_mpi.heom.hierarchy.orbits import Relabellings
from heom_mpi.heom.hierarchy.unknowns import Keys


@dataclass(frozen=True, eq=False)
class Ranking:
    """Some orbits, by the ``keys`` of one member each, and their ``effects``."""

    keys: Keys
    effects: RealArray

    @classmethod
    def joined(cls, parts: Sequence["Ranking"]) -> "Ranking":
        """Returns the orbits of all parts, one part after the other."""
        keys = np.concatenate([part.keys for part in parts])
        return cls(keys, np.concatenate([part.effects for part in parts]))

    def above(self, threshold: float) -> "Ranking":
        """Returns the orbits whose effect exceeds the threshold."""
        kept = np.flatnonzero(self.effects > threshold)
        return Ranking(self.keys.take(kept, axis=0), self.effects[kept])

    def distinct(self, relabellings: Relabellings) -> "Ranking":
        """Returns each orbit once, with its largest effect, in the order of the hashes.

        Orbits that vanish by symmetry are left out.
        """
        leaders, hashes, sizes = relabellings.leaders(self.keys)
        order = np.flatnonzero(sizes)
        order = order[np.argsort(hashes[order])]
        first = np.flatnonzero(np.diff(hashes[order], prepend=~hashes[order[:1]]))
        effects = np.maximum.reduceat(self.effects[order], first) if len(first) else np.zeros(0)
        return Ranking(leaders.take(order[first], axis=0), effects)


def threshold_for(effects: RealArray, most: int) -> float:
    """Returns the lowest threshold that leaves no more than ``most`` effects above it."""
    return float(np.partition(effects, -most - 1)[-most - 1]) if len(effects) > most else 0.0
