"""The modes of every block, and the truncation that goes with them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from heom_mpi._types import Array
from heom_mpi.bath.balance import aligned
from heom_mpi.bath.decompose import BathSettings, Decomposition, decompose
from heom_mpi.bath.modes import Modes, joined
from heom_mpi.bath.reservoir import Reservoir
from heom_mpi.hierarchy import compiled
from heom_mpi.hierarchy.size import unknowns_by_budget
from heom_mpi.hierarchy.truncation import COST_UNIT, Truncation
from heom_mpi.impurity.problem import Problem, Settings, Tolerances
from heom_mpi.impurity.structure import Structure
from heom_mpi.model.charges import Charges
from heom_mpi.parallel.spread import spread

# Below U = 3.3 E_0, strong modes at high levels matter more than weak ones at low levels. This is
# measured for one orbital only. A larger discount makes the hierarchy converge more slowly again.
STRONG_INTERACTION, MOST_DISCOUNT = 3.3, 0.5
# The incomplete factorisation fails without a shift: this share of the energy scale, or of the
# mixing among the modes above STRONG times the largest weight. A larger shift costs iterations.
DAMPING, STRONG = 0.5, 0.3
COST_DRIFT = 0.3  # a pattern is kept until the cost of a mode that matters has moved this far
DROPPED_DRIFT = 3.0  # likewise until a mode that it lacks weighs this many times the tolerance
MOST_SPARE_MODES, MOST_LACKING_MODES = 3, 1  # of a kept pattern; spare ones only cost unknowns
# Without interaction few unknowns have any effect. A matrix bath has so many others that they are
# selected too, if its two whole levels have more than this many.
MOST_WHOLE = 30_000

Turn = Callable[[Modes, Modes], Modes]


def selects(problem: Problem, settings: Settings) -> bool:
    """Whether to choose the unknowns by their effect. Without interaction two levels are exact."""
    if settings.is_fixed or problem.model.is_quadratic or not compiled.is_built():
        return False
    if settings.truncation == "auto":
        return problem.model.orbitals > 1
    return settings.truncation == "effect"


@dataclass(frozen=True, eq=False)
class Environment:
    """``parts[b]`` maps the number of each reservoir that touches block b to its modes there."""

    structure: Structure
    parts: tuple[dict[int, Decomposition], ...]
    energy: float
    discount: float = 0.0  # as in ``Truncation.by_weight``
    selected: bool = False  # the unknowns are chosen by their effect, and a rung is a threshold

    @classmethod
    def of(
        cls, problem: Problem, settings: Settings, tolerances: Tolerances, searching: bool = False
    ) -> "Environment":
        """While ``searching`` for mu, the environment must suit every value of it."""
        given = problem.has_given_exponents
        diagonal = settings.level is not None and (settings.pade_order is not None or given)
        # Particle-hole symmetry needs the real basis that only balancing finds, and a true f(w).
        structure = Structure.of(problem, allow_particle_hole=not (diagonal or given or searching))
        bath_settings = BathSettings(
            fit_tolerance=tolerances.fit,
            matsubara_tolerance=tolerances.matching,
            smoothing=tolerances.smoothing,
            mode_tolerance=tolerances.modes,
            pade_tolerance=tolerances.pade,
            local_range=problem.model.excitation_range,
            focus=problem.coupling,
            plain=settings.lorentzians == "plain",
            terms=settings.fit_terms,
            pade_order=settings.pade_order,
            diagonal=diagonal,
        )
        origins = [structure.origin(block)[0] for block in structure.blocks]
        distinct = list(dict.fromkeys(origins))
        fitted = spread(
            partial(_decomposed, problem.reservoirs, structure, bath_settings), distinct
        )
        correlation = problem.model.repulsion / (STRONG_INTERACTION * problem.coupling)
        discount = -np.log(np.clip(correlation, np.exp(-MOST_DISCOUNT), 1))
        environment = cls(
            structure=structure,
            parts=tuple(fitted[distinct.index(origin)] for origin in origins),
            energy=problem.coupling,
            discount=float(discount) * (problem.model.orbitals == 1),
            selected=selects(problem, settings),
        )
        may_select = (
            compiled.is_built() and not settings.is_fixed and settings.truncation != "weight"
        )
        if problem.model.is_quadratic and may_select and max(map(len, structure.blocks)) > 1:
            whole = environment.unknowns(environment.truncation(0.0, by_level=False))[-1]
            return replace(environment, selected=bool(whole > MOST_WHOLE))
        return environment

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

    def baths(self, earlier: tuple[Modes, ...] = (), turn: Turn = aligned) -> tuple[Modes, ...]:
        """Each block's modes; equivalent blocks get exact copies, so that symmetries hold.

        They ``turn`` towards the ``earlier`` ones. Those of different reservoirs never mix.
        """
        blocks = self.structure.blocks
        baths: list[Modes] = []
        for number, (block, parts) in enumerate(zip(blocks, self.parts, strict=True)):
            origin, conjugate = self.structure.origin(block)
            if origin == block:
                modes = joined([part.modes.leading(part.needed) for part in parts.values()])
                way = turn if len(parts) == 1 else aligned
                baths.append(way(modes, earlier[number]) if earlier else modes)
            else:
                modes = baths[blocks.index(origin)]
                baths.append(modes.conjugated() if conjugate else modes)
        return tuple(baths)

    def truncation(self, rung: float, by_level: bool) -> Truncation:
        blocks, weights = self.structure.blocks, self.weights()
        if by_level:
            return Truncation.by_level(blocks, list(map(len, weights)), round(rung))
        return Truncation.by_weight(blocks, weights, self.energy, rung, self.discount)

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
            similar = -MOST_SPARE_MODES <= len(new) - len(old) <= MOST_LACKING_MODES
            if others or len(old) > len(part.modes) or not similar:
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
        return _unknowns(truncation, self.structure.charges)


def _decomposed(
    reservoirs: tuple[Reservoir, ...],
    structure: Structure,
    settings: BathSettings,
    block: tuple[int, ...],
) -> dict[int, Decomposition]:
    mirrored = any(
        s.particle_hole and all(s.images[f] == f for f in block) for s in structure.group
    )
    found = (decompose(reservoir, block, settings, mirrored) for reservoir in reservoirs)
    return {number: part for number, part in enumerate(found) if part}


@lru_cache(maxsize=16)
def _unknowns(truncation: Truncation, charges: Charges) -> Array:
    return unknowns_by_budget(truncation, charges, np.eye(charges.flavours, dtype=int)[0])
