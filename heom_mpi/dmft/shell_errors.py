"""One shell's error budget in a lattice, with the parts of the loop: mesh, k-grid and others."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from heom_mpi._types import Array, Points
from heom_mpi.accuracy.budget import Budget, Scales, scaled
from heom_mpi.accuracy.error_band import ErrorBand, envelope, error_band
from heom_mpi.accuracy.snapshots import Snapshot, spectrum_of
from heom_mpi.accuracy.sources import (
    bath_effect,
    largest,
    population_effect,
    solver_budget,
    truncation_part,
    with_unexplained,
)
from heom_mpi.accuracy.weak_mixing import effects
from heom_mpi.dmft.chemical_potential import PotentialUpdate
from heom_mpi.dmft.embedding import Embedding, NextBath
from heom_mpi.dmft.lattice_problem import LatticeProblem
from heom_mpi.heom.solve.solution import Solution
from heom_mpi.physics.bath.smoothing import spline_at

K_GRID_SHARE = 0.5  # of the change from twice the spacing; a third if the error is in spacing^2
SPLINE_SHARE = 0.1  # of the change on every second mesh point; a fifteenth for a cubic spline
LARGEST_BAND_GAIN = 5.0  # the slowest mode is a smooth one, and magnifies fine structure less


@dataclass(frozen=True, eq=False, kw_only=True)
class ShellErrors:
    """The errors that one ``shell`` has in the iteration from the bath ``gamma`` to the next.

    The ``scales`` hold its observables, and ``newton`` is the iteration's step of mu and V_dc.
    """

    embedding: Embedding
    shell: int
    scales: Scales
    gamma: Array
    next_bath: NextBath
    gain: float  # by which the loop multiplies a small error
    newton: PotentialUpdate
    mu_step_error: float  # of G times the energy scale, from the part of that step which stays

    @property
    def setup(self) -> LatticeProblem:
        """Returns the lattice problem, at the resolution of this iteration."""
        return self.embedding.setup

    @property
    def solution(self) -> Solution:
        """Returns the solution of this shell's impurity."""
        return self.embedding.solutions[self.shell]

    @property
    def _coarser(self) -> Embedding | None:
        """Returns the embedding on a k-grid of twice the spacing, or None without a grid."""
        return replace(self.embedding, setup=self.setup.coarser) if self.setup.coarser else None

    def budget(self, rungs: Sequence[Snapshot], gain: float = 1.0) -> Budget:
        """Returns the budget with all parts but the distance to the fixed point.

        The truncation's part is ``gain`` times that from the snapshots of the ``rungs``.
        """
        steps = scaled(truncation_part(rungs, self.solution, self.scales), gain)
        budget = self._of_bath().including(truncation=steps)
        source = max(("smoothing", "modes", "fit"), key=budget.sizes.__getitem__)
        budget = budget.raised(source, self.scales.errors(self.mu_step_error))
        return with_unexplained(budget, self.solution, self.scales)

    def unconverged(self, distance: float, slowest_mode: float) -> Snapshot:
        """Returns the errors if Delta is still so many energy scales from the fixed point."""
        scales = replace(self.scales, compressibility=np.inf)
        mismatch = np.full(len(scales.frequencies), distance * scales.energy_scale)
        # The reported G comes from the lattice, and so is one plain step closer than the bath. A
        # fast mode is measured badly.
        green = distance * float(np.clip(slowest_mode, 1 / 2, 1))
        errors = scales.errors(green, population_effect(scales, mismatch))
        # At a fixed filling, mu makes up for Re Delta.
        return errors | {"mu": np.hypot(mismatch[0], self.newton.mu_error)}

    def with_missing_electrons(self, budget: Budget) -> Budget:
        """Returns the budget with the occupations' largest part raised to the missing filling."""
        source = max(budget.parts, key=lambda name: budget.parts[name]["occupations"].max())
        flavours = self.setup.weights.sum() / self.setup.sites
        scales = replace(self.scales, compressibility=np.inf)
        return budget.raised(source, scales.errors(populations=abs(self.newton.missing) / flavours))

    def _of_bath(self) -> Budget:
        """Returns the parts of one solve and of the lattice, multiplied by the loop's gain."""
        setup = self.setup
        scales = self.scales
        z = setup.mesh.matsubara
        budget = solver_budget(self.solution, scales, z)
        kernel = setup.mesh.kernel(z)
        alternating = (-1.0) ** np.arange(len(self.gamma))
        # The sum over every second point differs from the whole one by this much.
        mesh = largest((kernel * alternating) @ setup.mesh.blurred(self.gamma))
        mesh *= self.embedding.matsubara_slopes
        unmatched = self.next_bath.unmatched[:, setup.shells[self.shell].flavours]
        budget = budget.including(
            smoothing=bath_effect(scales, unmatched), mesh=bath_effect(scales, mesh)
        )
        scatter = self.embedding.scatter_among_sites(z)
        if scatter.any():
            budget = budget.including(sites=self._of_levels(scatter))
        alteration = setup.lattice.alteration(self.embedding.zeta(z), z + self.embedding.mu)
        if alteration.any():
            budget = budget.including(data=self._of_levels(alteration))
        coarser = self._coarser
        if coarser is not None:
            sigma = scales.values["Sigma"]
            green = np.abs(scales.values["G"] - coarser.green(self.shell, z, sigma)).max()
            direct = scales.errors(green * scales.energy_scale)
            change = self.embedding.delta(self.shell, z, sigma) - coarser.delta(
                self.shell, z, sigma
            )
            through_bath = bath_effect(scales, largest(change))
            both = {key: direct[key] + through_bath[key] for key in direct}
            budget = budget.including(k_grid=scaled(both, K_GRID_SHARE))
        return replace(budget, parts={n: scaled(p, self.gain) for n, p in budget.parts.items()})

    def _of_levels(self, change: Array) -> Snapshot:
        """Returns the errors of a site whose level + Delta(i w_n) is off by ``change``.

        In a Mott insulator G is small, but the orbitals are free moments, which a splitting e
        polarises by about e / T. The ``effects`` of weak elements include that.
        """
        scales = self.scales
        scale = scales.energy_scale
        direct = scales.errors((largest(scales.values["G"]) ** 2 * change).max() * scale)
        through_bath = bath_effect(scales, change)
        charges = self.solution.impurity.structure.charges
        levels = np.multiply.outer(change, np.eye(charges.flavours))
        found = effects(scales.values, levels, scales.frequencies, scales.repulsion, charges)
        of_moments = replace(scales, compressibility=np.inf).errors(
            scale * found.green.max(), found.density.max()
        )
        # The budget multiplies by the gain of the loop, which has neither staggered nor split
        # moments among its modes.
        of_moments = scaled(of_moments, 1 / self.gain)
        errors = {k: np.maximum(direct[k] + through_bath[k], of_moments[k]) for k in direct}
        # The change has no symmetry, so it also reaches the elements that vanish in the result.
        for key in ("G", "Sigma"):
            errors[key] = largest(errors[key])[:, None, None] + np.zeros_like(errors[key])
        return errors

    def band(self, budget: Budget, z: Points) -> ErrorBand:
        """Returns the error band of A at the points z just above the real axis, by source."""
        setup = self.setup
        solution = self.solution
        shell = self.shell
        omega = setup.mesh.omega
        sigma = solution.resolved_self_energy(z)
        gamma = setup.mesh.blurred(self.gamma)
        next_gamma = setup.mesh.blurred(self.next_bath.gamma)
        between = np.arange(len(omega) // 2) + 0.5
        spline_error = largest(spline_at(gamma[::2], between) - gamma[1::2])
        slopes = self.embedding.kept_slopes(z)
        known = {
            "mesh": slopes * np.interp(z.real, omega[1::2], SPLINE_SHARE * spline_error),
            "fixed_point": slopes * np.interp(z.real, omega, largest(next_gamma - gamma)),
        }
        on_contour = budget.parts["truncation"]["spectrum"]
        truncation = np.column_stack(
            [np.interp(z.real, setup.contour.real, column) for column in on_contour.T]
        )
        # The band needs only differences of G, for which the cheaper k-grid will do.
        local_green = partial((self._coarser or self.embedding).green, shell)
        wanted = self.embedding.delta(shell, z, sigma)
        gain = min(self.gain, LARGEST_BAND_GAIN)
        band = error_band(solution, local_green, budget, z, truncation, wanted, known, gain)
        if setup.coarser is not None:
            change = spectrum_of(self.embedding.green(shell, z, sigma) - local_green(z, sigma))
            band["k_grid"] = band["k_grid"] + envelope(np.abs(change))
        if "sites" in budget.parts:
            scatter = np.interp(
                z.real, setup.contour.real, self.embedding.scatter_among_sites(setup.contour)
            )
            green = np.abs(np.diagonal(local_green(z, sigma), axis1=1, axis2=2))
            band["sites"] = band["sites"] + envelope(green**2 * scatter[:, None] / np.pi)
        return band
