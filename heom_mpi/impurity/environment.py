"""The modes of every block, and the truncation that goes with them."""

from dataclasses import dataclass, replace

import numpy as np

from heom_mpi._types import Array
from heom_mpi.bath.balance import aligned
from heom_mpi.bath.decompose import Decomposition, Recipe, decompose
from heom_mpi.bath.modes import Modes, joined
from heom_mpi.hierarchy.size import unknowns_by_budget
from heom_mpi.hierarchy.truncation import COST_UNIT, Truncation
from heom_mpi.impurity.problem import Problem, Resolution, Settings
from heom_mpi.impurity.structure import Structure

# First tolerances, relative to the bath's height. Tighter ones cost modes; looser ones cost a round
# of refinement more often.
MODE_SHARE, MODE_SHARE_BY_LEVEL = 0.03, 0.5  # of the accuracy: the weight of a dropped mode
MATCH_SHARE = 0.125  # of the accuracy: what the smoothing may leave in Delta(i w_n)
# Accuracies, and the fit's tolerance on the real axis. It holds Delta(i w_n) far tighter anyway.
FIT_TOLERANCES = ((1e-4, 4e-3, 1e-2, 0.2), (5e-5, 2e-3, 2e-3, 0.04))
SMOOTHING = 0.2  # the broadening over |w|, at the default accuracy, of a bath too sharp to fit
# Below U = 3.3 E_0, strong modes at high levels matter more than weak ones at low levels. This is
# measured for one orbital only. Further relief makes the hierarchy converge more slowly again.
STRONG_INTERACTION, MOST_RELIEF = 3.3, 0.5
# The incomplete factorisation fails without a shift: this share of the energy scale, or of the
# mixing among the modes above STRONG times the largest weight. A larger shift costs iterations.
DAMPING, STRONG = 0.5, 0.3
COST_DRIFT = 0.3  # a pattern is kept until the cost of a mode that matters has moved this far
DROPPED_DRIFT = 3.0  # likewise until a mode that it lacks weighs this many times the tolerance
FIRST_SIZES = (9_000, 40_000, 200_000)  # unknowns of the first rung, for 1, 2 and 3 orbitals


@dataclass(frozen=True, eq=False)
class Environment:
    """``parts[b]`` maps the number of each reservoir that touches block b to its modes there."""

    structure: Structure
    parts: tuple[dict[int, Decomposition], ...]
    energy: float
    relief: float = 0.0  # as in ``Truncation.by_weight``

    @classmethod
    def of(
        cls, problem: Problem, settings: Settings, resolution: Resolution, searching: bool = False
    ) -> "Environment":
        """While ``searching`` for mu, the environment must suit every value of it."""
        given = problem.has_given_exponents
        diagonal = settings.level is not None and (settings.pade_order is not None or given)
        # Particle-hole symmetry needs the real basis that only balancing finds, and a true f(w).
        structure = Structure.of(problem, allow_particle_hole=not (diagonal or given or searching))
        accuracy = settings.accuracy
        modes = accuracy * (MODE_SHARE if settings.level is None else MODE_SHARE_BY_LEVEL)
        recipe = Recipe(
            fit_tolerance=resolution.fit * float(np.interp(accuracy, *FIT_TOLERANCES)),
            matsubara_tolerance=resolution.matching * MATCH_SHARE * accuracy,
            smoothing=resolution.smoothing * SMOOTHING * min(accuracy / 1e-3, 10) ** 0.2,
            mode_tolerance=resolution.modes * modes,
            pade_tolerance=resolution.pade * modes / 4,
            local_range=problem.model.excitation_range,
            focus=problem.coupling,
            plain=settings.lorentzians == "plain",
            terms=settings.fit_terms,
            pade_order=settings.pade_order,
            diagonal=diagonal,
        )
        parts: dict[tuple[int, ...], dict[int, Decomposition]] = {}
        for block in structure.blocks:
            origin, _ = structure.origin(block)
            if origin == block:
                mirrored = any(
                    s.particle_hole and all(s.images[f] == f for f in block)
                    for s in structure.group
                )
                found = (decompose(r, block, recipe, mirrored) for r in problem.reservoirs)
                parts[block] = {number: part for number, part in enumerate(found) if part}
            else:
                parts[block] = parts[origin]
        correlation = problem.model.repulsion / (STRONG_INTERACTION * problem.coupling)
        relief = -np.log(np.clip(correlation, np.exp(-MOST_RELIEF), 1)) * (
            problem.model.orbitals == 1
        )
        return cls(structure, tuple(parts.values()), problem.coupling, float(relief))

    @property
    def terms(self) -> int:
        """The most Lorentzians in any one fit."""
        fits = (fit for block in self.parts for part in block.values() for fit in part.fits)
        return max((len(fit.lorentzians.poles) for fit in fits), default=0)

    @property
    def damping(self) -> float:
        """Two bands far apart, as in a Mott insulator, make balanced modes that mix strongly."""
        mixing = 0.0
        for part in (part for block in self.parts for part in block.values()):
            strong = np.flatnonzero(part.weights > STRONG * part.weights.max())
            rates = part.modes.rates[np.ix_(strong, strong)]
            mixing = max(mixing, np.abs(rates - np.diag(rates.diagonal())).max())
        return DAMPING * max(self.energy, mixing)

    def weights(self) -> list[Array]:
        return [np.concatenate([p.weights[: p.needed] for p in b.values()]) for b in self.parts]

    def owners(self) -> list[Array]:
        """The reservoir that each mode belongs to."""
        return [np.repeat(list(b), [part.needed for part in b.values()]) for b in self.parts]

    def baths(self, earlier: tuple[Modes, ...] | None = None) -> tuple[Modes, ...]:
        """Each block's modes; equivalent blocks get exact copies, so that symmetries hold."""
        blocks = self.structure.blocks
        baths: list[Modes] = []
        for number, (block, parts) in enumerate(zip(blocks, self.parts, strict=True)):
            origin, conjugate = self.structure.origin(block)
            if origin == block:
                modes = joined([part.modes.leading(part.needed) for part in parts.values()])
                baths.append(modes if earlier is None else aligned(modes, earlier[number]))
            else:
                modes = baths[blocks.index(origin)]
                baths.append(modes.conjugated() if conjugate else modes)
        return tuple(baths)

    def truncation(self, rung: float, by_level: bool) -> Truncation:
        blocks, weights = self.structure.blocks, self.weights()
        if by_level:
            return Truncation.by_level(blocks, list(map(len, weights)), round(rung))
        return Truncation.by_weight(blocks, weights, self.energy, rung, self.relief)

    def fitted_into(self, kept: Truncation, wanted: Truncation) -> "Environment | None":
        """This environment with the modes of an earlier truncation, if that is still a good one."""
        if (kept.blocks, kept.budget, kept.whole) != (wanted.blocks, wanted.budget, wanted.whole):
            return None
        origins = [kept.blocks.index(self.structure.origin(block)[0]) for block in kept.blocks]
        if kept.costs != tuple(kept.costs[origin] for origin in origins):
            return None
        parts = []
        for block, old, new in zip(self.parts, kept.costs, wanted.costs, strict=True):
            (number, part), *others = block.items()
            if others or len(old) > len(part.modes) or not -3 <= len(new) - len(old) <= 1:
                return None
            if len(new) > len(old) and part.weights[len(old)] > DROPPED_DRIFT * part.threshold:
                return None
            # Weak modes appear in few sets, so their costs may drift further.
            pairs = np.minimum(np.array(list(zip(old, new, strict=False))), kept.budget) * COST_UNIT
            if (
                np.abs(pairs[:, 0] - pairs[:, 1]) > COST_DRIFT * np.maximum(1, pairs[:, 0] / 2)
            ).any():
                return None
            parts.append({number: replace(part, needed=len(old))})
        return replace(self, parts=tuple(parts))

    def unknowns(self, truncation: Truncation) -> Array:
        """The size of the sector of a†rho at every budget up to the truncation's."""
        charges = self.structure.charges
        return unknowns_by_budget(truncation, charges, np.eye(charges.flavours, dtype=int)[0])

    @property
    def rung_step(self) -> float:
        """How far the cap rises from rung to rung.

        Results jump when the strongest mode reaches a new level, and rest in between. Where even
        that mode is costly, three rungs a unit apart could all lie on one such plateau.
        """
        cheapest = np.log(self.energy / max(weights.max() for weights in self.weights()))
        return round(float(np.clip(0.8 * cheapest, 1.0, 3.0)), 1)

    def first_cap(self, highest: float, effort: float) -> float:
        """The cap of a hierarchy that is cheap to solve, yet large enough to be roughly right."""
        sizes = self.unknowns(self.truncation(highest, by_level=False))
        budget = effort * FIRST_SIZES[self.structure.charges.flavours // 2 - 1]
        return float(np.count_nonzero(sizes - sizes[0] <= budget) - 1) * COST_UNIT
