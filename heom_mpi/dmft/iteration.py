"""The loop's own parts of the error: the smoothing, the mesh, the k-grid and the fixed point."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from heom_mpi._types import Array, Points
from heom_mpi.accuracy.budget import Budget, Scales, scaled, worst
from heom_mpi.accuracy.error_band import ErrorBand, envelope, error_band
from heom_mpi.accuracy.rungs import Snapshot, spectrum_of
from heom_mpi.accuracy.sources import (
    bath_effect,
    largest,
    solver_budget,
    truncation_part,
    with_unexplained,
)
from heom_mpi.bath.smoothing import spline_at
from heom_mpi.dmft.lattice_problem import LatticeProblem
from heom_mpi.impurity.solution import Solution, causal

K_GRID_SHARE = 0.5  # of the change from twice the spacing; a third if the error is in spacing^2
SPLINE_SHARE = 0.1  # likewise; a fifteenth for a cubic spline
ACAUSAL_SHARE = 2  # times the step between rungs; blaming them for more would refine them in vain
LARGEST_BAND_GAIN = 5.0  # the slowest mode is a smooth one, and magnifies fine structure less


@dataclass(frozen=True, eq=False, kw_only=True)
class Iteration:
    """One pass from the bath ``gamma`` to the next.

    ``unmatched`` is what the smoothing left in that one's Delta, at the mesh's Matsubara points.
    """

    setup: LatticeProblem
    solution: Solution
    scales: Scales
    gamma: Array
    next_gamma: Array
    unmatched: Array
    gain: float  # by which the loop multiplies a small error
    mu_error: float  # in G times the energy scale, from the two sides' different mu

    def budget(self, rungs: list[Snapshot], gain: float = 1.0) -> Budget:
        """All parts but the distance to the fixed point.

        The loop multiplies the differences between the snapshots of the ``rungs`` by ``gain``.
        """
        steps = scaled(truncation_part(rungs, self.solution, self.scales), gain)
        budget = self._of_bath()
        # No positive Gamma matches the Delta of a Sigma that is not quite causal. So what exceeds
        # the matching's tolerance is the truncation's fault, as far as the rungs differ too.
        tolerance = self.setup.matching(self.scales)
        excess = np.maximum(self.unmatched - tolerance, 0)
        acausal = scaled(bath_effect(self.scales, excess), self.gain)
        size, allowed = (worst(part, budget.energy) for part in (acausal, steps))
        acausal = scaled(acausal, min(1.0, ACAUSAL_SHARE * allowed / size) if size else 0.0)
        budget = budget.including(
            truncation={key: np.hypot(steps[key], acausal[key]) for key in steps},
            smoothing={k: np.abs(v - acausal[k]) for k, v in budget.parts["smoothing"].items()},
        )
        source = max(("smoothing", "modes", "fit"), key=budget.sizes.__getitem__)
        budget = budget.raised(source, self.scales.errors(self.mu_error))
        return with_unexplained(budget, self.solution, self.scales)

    def _of_bath(self) -> Budget:
        setup, scales, z = self.setup, self.scales, self.setup.mesh.matsubara
        budget = solver_budget(self.solution, scales, z)
        kernel, alternating = setup.mesh.kernel(z), (-1.0) ** np.arange(len(self.gamma))
        # The sum over every second point differs from the whole one by this much.
        mesh = largest((kernel * alternating) @ self.gamma)
        budget = budget.including(
            smoothing=bath_effect(scales, self.unmatched), mesh=bath_effect(scales, mesh)
        )
        if (coarser := setup.coarser) is not None:
            at = (self.solution.problem.model, z, scales.values["Sigma"])
            green = np.abs(setup.green(*at) - coarser.green(*at)).max()
            direct = scales.errors(green * scales.energy)
            through_bath = bath_effect(scales, largest(setup.delta(*at) - coarser.delta(*at)))
            both = {key: direct[key] + through_bath[key] for key in direct}
            budget = budget.including(k_grid=scaled(both, K_GRID_SHARE))
        return replace(budget, parts={n: scaled(p, self.gain) for n, p in budget.parts.items()})

    def band(self, budget: Budget, z: Points) -> ErrorBand:
        setup, solution, omega = self.setup, self.solution, self.setup.mesh.omega
        model, sigma = solution.problem.model, causal(solution.self_energy(z))
        between = np.arange(len(omega) // 2) + 0.5
        spline_error = largest(spline_at(self.gamma[::2], between) - self.gamma[1::2])
        known = {
            "mesh": np.interp(z.real, omega[1::2], SPLINE_SHARE * spline_error),
            "fixed_point": np.interp(z.real, omega, largest(self.next_gamma - self.gamma)),
        }
        on_contour = budget.parts["truncation"]["spectrum"]
        truncation = np.column_stack(
            [np.interp(z.real, setup.contour.real, column) for column in on_contour.T]
        )
        # The band needs only differences of G, for which the cheaper k-grid will do.
        dress, wanted = partial((setup.coarser or setup).green, model), setup.delta(model, z, sigma)
        gain = min(self.gain, LARGEST_BAND_GAIN)
        band = error_band(solution, dress, budget, z, truncation, wanted, known, gain)
        if setup.coarser is not None:
            change = spectrum_of(setup.green(model, z, sigma) - dress(z, sigma))
            band["k_grid"] = band["k_grid"] + envelope(np.abs(change))
        return band
