"""Orbits with their effects, and the choice among them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from heom_mpi._types import RealArray
from heom_mpi.hierarchy.orbits import Relabellings
from heom_mpi.hierarchy.unknowns import Keys


@dataclass(frozen=True, eq=False)
class Ranking:
    keys: Keys
    effects: RealArray

    @classmethod
    def joined(cls, parts: Sequence["Ranking"]) -> "Ranking":
        keys = np.concatenate([part.keys for part in parts])
        return cls(keys, np.concatenate([part.effects for part in parts]))

    def above(self, threshold: float) -> "Ranking":
        kept = self.effects > threshold
        return Ranking(self.keys[kept], self.effects[kept])

    def distinct(self, group: Relabellings) -> "Ranking":
        """Each orbit once, with its largest effect; the largest first."""
        order = np.argsort(-self.effects)
        leaders, hashes, _ = group.leaders(self.keys[order])
        first = np.sort(np.unique(hashes, return_index=True)[1])
        return Ranking(leaders[first], self.effects[order][first])


def threshold_for(effects: RealArray, most: int) -> float:
    """The lowest threshold that leaves no more than this many effects above it."""
    return float(np.partition(effects, -most - 1)[-most - 1]) if len(effects) > most else 0.0
