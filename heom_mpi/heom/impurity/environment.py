"""Fit an impurity's baths, and turn them into the modes of each block of flavours."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

from heom_mpi._types import Array
from heom_mpi.heom.impurity.problem import Problem, Settings, Tolerances
from heom_mpi.heom.impurity.structure import Structure
from heom_mpi.parallel.tasks import scattered
from heom_mpi.physics.bath.balance import aligned
from heom_mpi.physics.bath.decompose import BathSettings, Decomposition, FittedLead, decompose
from heom_mpi.physics.bath.modes import Modes
from heom_mpi.physics.bath.reservoir import Reservoir

# Gives some modes in a basis that is close to the basis of earlier ones.
Turn = Callable[[Modes, Modes], Modes]


@dataclass(frozen=True, eq=False)
class Environment:
    """The fitted baths of one impurity.

    ``parts[b]`` has the fits and the modes of all reservoirs that couple to block b of the
    ``structure``. Blocks that a symmetry relates share one part.
    """

    structure: Structure
    parts: tuple[Decomposition, ...]

    @classmethod
    def of(
        cls,
        problem: Problem,
        settings: Settings,
        tolerances: Tolerances,
        searching: bool = False,
        structure_of: Callable[[Problem, bool], Structure] = Structure.of,
    ) -> "Environment":
        """Returns a problem's baths as modes, with one fit for each class of equivalent blocks.

        While a run is ``searching`` for mu, they have no particle-hole symmetry, which any other mu
        would break. ``structure_of`` gets the problem, and whether that symmetry is allowed.
        """
        diagonal = tolerances.keeps_exponents
        # Particle-hole symmetry needs the real basis that only balancing finds, and a true f(w).
        is_ruled_out = diagonal or problem.has_given_exponents or searching
        structure = structure_of(problem, not is_ruled_out)
        bath_settings = BathSettings(
            fit_tolerance=tolerances.fit,
            matsubara_tolerance=tolerances.matching,
            green_tolerance=tolerances.few_poles and tolerances.few_poles / problem.energy_scale,
            smoothing=tolerances.smoothing,
            mode_tolerance=tolerances.modes,
            pade_tolerance=tolerances.pade,
            local_range=problem.model.excitation_range,
            focus=problem.coupling,
            # A width W changes Gamma by (w / W)^2 of itself, and an occupation by about Gamma / W.
            cutoff=max(
                problem.spectral_range / tolerances.fit**0.5, problem.coupling / tolerances.fit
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
        """Returns for each block the weights sigma of the modes that are kept."""
        return [part.weights[: part.needed] for part in self.parts]

    def baths(self, earlier: tuple[Modes, ...] = (), turn: Turn = aligned) -> tuple[Modes, ...]:
        """Returns the kept modes of each block. Equivalent blocks get exact copies or conjugates.

        Given the ``earlier`` modes of a solve, ``turn`` brings the new ones into a basis near
        theirs, so that the same unknowns still serve.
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
    """A ``problem`` whose baths have become the modes of an ``environment``, to ``tolerances``.

    If weak mixing was left out of the problem, ``with_mixing`` still has it.
    """

    problem: Problem
    settings: Settings
    tolerances: Tolerances
    environment: Environment
    with_mixing: Problem | None = None

    @property
    def whole(self) -> Problem:
        """Returns the problem as it was given, which Dyson's equation and a lattice see."""
        return self.with_mixing or self.problem

    @cached_property
    def whole_structure(self) -> Structure:
        """Returns the structure of the ``whole`` problem, which may lack some of the symmetries."""
        if self.with_mixing is None:
            return self.structure
        return Structure.of(self.with_mixing, self.structure.has_particle_hole)

    @property
    def structure(self) -> Structure:
        """Returns the blocks, charges and symmetries that the model shares with the modes."""
        return self.environment.structure

    @property
    def sharpness(self) -> float:
        """Returns the largest mode's weight over E_0; above 1, a peak is narrower than E_0."""
        return max(float(each.max()) for each in self.environment.weights()) / self.problem.coupling

    def with_mu_raised(self, mu_change: float) -> "Impurity":
        """Returns the impurity with H - mu_change N, in the same baths."""
        if not mu_change:
            return self
        return replace(
            self,
            problem=self.problem.with_mu_raised(mu_change),
            with_mixing=self.with_mixing and self.with_mixing.with_mu_raised(mu_change),
        )


def _decomposed(
    reservoirs: tuple[Reservoir, ...],
    structure: Structure,
    settings: BathSettings,
    block: tuple[int, ...],
) -> Decomposition:
    """Returns the fits and the modes of one block. It is a task."""
    has_particle_hole_symmetry = any(
        s.particle_hole and all(s.images[f] == f for f in block) for s in structure.symmetries
    )
    return decompose(reservoirs, block, settings, has_particle_hole_symmetry)
