"""The loop's own parts of the error: the smoothing, the mesh, the k-grid and the fixed point."""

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
from heom_mpi.bath.smoothing import spline_at
from heom_mpi.dmft.chemical_potential import Advance
from heom_mpi.dmft.embedding import Embedding, NextBath
from heom_mpi.dmft.lattice_problem import LatticeProblem
from heom_mpi.solve.solution import Solution

K_GRID_SHARE = 0.5  # of the change from twice the spacing; a third if the error is in spacing^2
SPLINE_SHARE = 0.1  # likewise; a fifteenth for a cubic spline
LARGEST_BAND_GAIN = 5.0  # the slowest mode is a smooth one, and magnifies fine structure less


@dataclass(frozen=True, eq=False, kw_only=True)
class Iteration:
    """One pass from the bath ``gamma`` to the next, as one ``shell`` sees it."""

    embedding: Embedding
    shell: int
    scales: Scales
    gamma: Array
    next_bath: NextBath
    gain: float  # by which the loop multiplies a small error
    advance: Advance
    shift_error: float  # in G times the energy scale, from a shift of the lattice that remains

    @property
    def setup(self) -> LatticeProblem:
        return self.embedding.setup

    @property
    def solution(self) -> Solution:
        return self.embedding.solutions[self.shell]

    @property
    def _coarser(self) -> Embedding | None:
        return replace(self.embedding, setup=self.setup.coarser) if self.setup.coarser else None

    def budget(self, rungs: Sequence[Snapshot], gain: float = 1.0) -> Budget:
        """All parts but the distance to the fixed point.

        The loop multiplies the differences between the snapshots of the ``rungs`` by ``gain``.
        """
        steps = scaled(truncation_part(rungs, self.solution, self.scales), gain)
        budget = self._of_bath().including(truncation=steps)
        source = max(("smoothing", "modes", "fit"), key=budget.sizes.__getitem__)
        budget = budget.raised(source, self.scales.errors(self.shift_error))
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
        return errors | {"mu": np.hypot(mismatch[0], self.advance.mu_error)}

    def with_missing_electrons(self, budget: Budget) -> Budget:
        """Returns the budget with the occupations' largest part raised to the missing filling."""
        source = max(budget.parts, key=lambda name: budget.parts[name]["occupations"].max())
        flavours = self.setup.weights.sum() / self.setup.sites
        scales = replace(self.scales, compressibility=np.inf)
        return budget.raised(
            source, scales.errors(populations=abs(self.advance.missing) / flavours)
        )

    def _of_bath(self) -> Budget:
        setup, scales, z = self.setup, self.scales, self.setup.mesh.matsubara
        budget = solver_budget(self.solution, scales, z)
        kernel, alternating = setup.mesh.kernel(z), (-1.0) ** np.arange(len(self.gamma))
        # The sum over every second point differs from the whole one by this much.
        mesh = largest((kernel * alternating) @ setup.mesh.blurred(self.gamma))
        budget = budget.including(
            smoothing=bath_effect(scales, self.next_bath.unmatched), mesh=bath_effect(scales, mesh)
        )
        if (spread := self.embedding.spread(z)).any():
            budget = budget.including(sites=self._of_levels(spread))
        if (alteration := setup.lattice.alteration(self.embedding.zeta(z))).any():
            budget = budget.including(data=self._of_levels(alteration))
        if (coarser := self._coarser) is not None:
            at = (self.shell, z, scales.values["Sigma"])
            green = np.abs(scales.values["G"] - coarser.green(*at)).max()
            direct = scales.errors(green * scales.energy_scale)
            through_bath = bath_effect(
                scales, largest(self.embedding.delta(*at) - coarser.delta(*at))
            )
            both = {key: direct[key] + through_bath[key] for key in direct}
            budget = budget.including(k_grid=scaled(both, K_GRID_SHARE))
        return replace(budget, parts={n: scaled(p, self.gain) for n, p in budget.parts.items()})

    def _of_levels(self, change: Array) -> Snapshot:
        """The errors of a site whose level plus Delta(i w_n) is off by so much."""
        scales = self.scales
        green = (largest(scales.values["G"]) ** 2 * change).max() * scales.energy_scale
        direct, through_bath = scales.errors(green), bath_effect(scales, change)
        return {key: direct[key] + through_bath[key] for key in direct}

    def band(self, budget: Budget, z: Points) -> ErrorBand:
        setup, solution, omega = self.setup, self.solution, self.setup.mesh.omega
        shell, sigma = self.shell, solution.resolved_self_energy(z)
        gamma, following = map(setup.mesh.blurred, (self.gamma, self.next_bath.gamma))
        between = np.arange(len(omega) // 2) + 0.5
        spline_error = largest(spline_at(gamma[::2], between) - gamma[1::2])
        known = {
            "mesh": np.interp(z.real, omega[1::2], SPLINE_SHARE * spline_error),
            "fixed_point": np.interp(z.real, omega, largest(following - gamma)),
        }
        on_contour = budget.parts["truncation"]["spectrum"]
        truncation = np.column_stack(
            [np.interp(z.real, setup.contour.real, column) for column in on_contour.T]
        )
        # The band needs only differences of G, for which the cheaper k-grid will do.
        dress = partial((self._coarser or self.embedding).green, shell)
        wanted = self.embedding.delta(shell, z, sigma)
        gain = min(self.gain, LARGEST_BAND_GAIN)
        band = error_band(solution, dress, budget, z, truncation, wanted, known, gain)
        if setup.coarser is not None:
            change = spectrum_of(self.embedding.green(shell, z, sigma) - dress(z, sigma))
            band["k_grid"] = band["k_grid"] + envelope(np.abs(change))
        if "sites" in budget.parts:
            spread = np.interp(z.real, setup.contour.real, self.embedding.spread(setup.contour))
            green = np.abs(np.diagonal(dress(z, sigma), axis1=1, axis2=2))
            band["sites"] = band["sites"] + envelope(green**2 * spread[:, None] / np.pi)
        return band
