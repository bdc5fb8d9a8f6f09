"""The modes of every block of flavours: the baths as the hierarchy sees them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from heom_mpi._types import Array
from heom_mpi.bath.balance import aligned
from heom_mpi.bath.decompose import BathSettings, Decomposition, FittedLead, decompose
from heom_mpi.bath.modes import Modes
from heom_mpi.bath.reservoir import Reservoir
from heom_mpi.impurity.problem import Problem, Settings, Tolerances
from heom_mpi.impurity.structure import Structure
from heom_mpi.parallel.tasks import scattered

Turn = Callable[[Modes, Modes], Modes]


@dataclass(frozen=True, eq=False)
class Environment:
    """``parts[b]`` has the modes of all reservoirs that touch block b."""

    structure: Structure
    parts: tuple[Decomposition, ...]

    @classmethod
    def of(
        cls, problem: Problem, settings: Settings, tolerances: Tolerances, searching: bool = False
    ) -> "Environment":
        """While ``searching`` for mu, the environment must suit every value of it."""
        given, diagonal = problem.has_given_exponents, tolerances.keeps_exponents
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
            # A width W changes Gamma by (w / W)^2 of itself, and an occupation by about Gamma / W.
            cutoff=max(
                problem.local_range / tolerances.fit**0.5, problem.coupling / tolerances.fit
            ),
            is_focused=tolerances.favours_fermi_level,
            plain=settings.lorentzians == "plain",
            terms=settings.fit_terms,
            pade_order=settings.pade_order,
            diagonal=diagonal,
        )
        origins = [structure.origin(block)[0] for block in structure.blocks]
        distinct = list(dict.fromkeys(origins))
        fitted = scattered(
            partial(_decomposed, problem.reservoirs, structure, bath_settings), distinct
        )
        return cls(structure, tuple(fitted[distinct.index(origin)] for origin in origins))

    @property
    def leads(self) -> list[FittedLead]:
        """Returns the fit of every reservoir on every block of flavours that it touches."""
        return [lead for part in self.parts for lead in part.leads]

    def weights(self) -> list[Array]:
        return [part.weights[: part.needed] for part in self.parts]

    def baths(self, earlier: tuple[Modes, ...] = (), turn: Turn = aligned) -> tuple[Modes, ...]:
        """Each block's modes; equivalent blocks get exact copies, so that symmetries hold.

        They ``turn`` towards the ``earlier`` ones.
        """
        blocks = self.structure.blocks
        baths: list[Modes] = []
        for number, (block, part) in enumerate(zip(blocks, self.parts, strict=True)):
            origin, conjugate = self.structure.origin(block)
            if origin == block:
                modes = part.modes.leading(part.needed)
                baths.append(turn(modes, earlier[number]) if earlier else modes)
            else:
                modes = baths[blocks.index(origin)]
                baths.append(modes.conjugated() if conjugate else modes)
        return tuple(baths)


@dataclass(frozen=True, eq=False, kw_only=True)
class Impurity:
    """A problem that is ready to be solved: its baths are modes, to these tolerances."""

    problem: Problem
    settings: Settings
    tolerances: Tolerances
    environment: Environment

    @property
    def structure(self) -> Structure:
        return self.environment.structure

    @property
    def sharpness(self) -> float:
        """Above 1, a peak of the bath is narrower than the hopping into it."""
        return max(float(each.max()) for each in self.environment.weights()) / self.problem.coupling

    def with_mu_raised(self, shift: float) -> "Impurity":
        return replace(self, problem=self.problem.with_mu_raised(shift)) if shift else self


def _decomposed(
    reservoirs: tuple[Reservoir, ...],
    structure: Structure,
    settings: BathSettings,
    block: tuple[int, ...],
) -> Decomposition:
    mirrored = any(
        s.particle_hole and all(s.images[f] == f for f in block) for s in structure.symmetries
    )
    return decompose(reservoirs, block, settings, mirrored)
