"""The estimators of the susceptibilities: those of the local spin, and those of a lattice."""

from dataclasses import replace

import numpy as np

from heom_mpi.accuracy.approximation import Approximation
from heom_mpi.accuracy.estimate import Estimate
from heom_mpi.accuracy.response import Response, solved_responses
from heom_mpi.accuracy.response_quantities import local_estimates
from heom_mpi.dmft.susceptibility.request import AT_ALL_POINTS
from heom_mpi.heom.response.operators import Pairs, susceptibility_operator
from heom_mpi.heom.solve.solver import ImpuritySolver
from heom_mpi.io.config.calculation import Calculation
from heom_mpi.results.basis import UsersBasis
from heom_mpi.results.response_report import response_arrays

LOCAL_SPIN = "of the local spin"  # the name of that pair, if the user has not asked for it


def solved_pairs(pairs: Pairs, approximation: Approximation) -> Pairs:
    """Returns a user's pairs of operators in the basis that was solved."""
    solved = UsersBasis.of(approximation).solved_operator
    return {name: (solved(a), solved(b)) for name, (a, b) in pairs.items()}


def of_local_spin(
    solver: ImpuritySolver, calculation: Calculation, approximation: Approximation
) -> dict[str, Estimate]:
    """Returns the estimates of the local spin's chi(0) and C(0).

    Any other pairs of operators share these solves, so each estimate has their arrays too.
    """
    spin = susceptibility_operator("spin", approximation.solution.problem.model.orbitals)
    given = calculation.pairs
    name = next((name for name, pair in given.items() if np.all(np.equal(pair, spin))), LOCAL_SPIN)
    pairs = solved_pairs(given | {name: (spin, spin)}, approximation)

    def needs_rung(found: dict[str, Response]) -> bool:
        """Returns whether a target is missed mostly for the truncation, which is cheaper to refine
        here than in the run.
        """
        estimates = local_estimates(found[name], approximation).items()
        bounds = calculation.bounds
        targets = (each.target(key, *bounds[key]) for key, each in estimates if key in bounds)
        return any(t.largest == "truncation" and not (t.is_met or t.hopeless) for t in targets)

    found, failures = solved_responses(solver, approximation, pairs, calculation.times, needs_rung)
    arrays = {name: response_arrays(found[name]) for name in given}
    estimates = local_estimates(found[name], approximation)
    return {key: replace(each, arrays=arrays, failures=failures) for key, each in estimates.items()}


def of_lattice(
    solver: ImpuritySolver, calculation: Calculation, approximation: Approximation
) -> dict[str, Estimate]:
    """Returns the estimates of a lattice's chi(q), at the user's points and at single ones."""
    request = calculation.susceptibilities
    assert request is not None
    found = request.solve(solver, approximation, calculation.quantity_accuracy)
    estimates: dict[str, Estimate] = {}
    for channel, by_name in request.wanted.items():
        for name in by_name:
            chi = found[name]
            where = "there"
            if name == AT_ALL_POINTS[channel]:
                arrays = {"chi_q": chi.value, "chi_q_error": chi.error, "unstable": chi.is_unstable}
                chi = replace(chi, arrays={channel: request.stored | arrays})
                where = f"at {chi.is_unstable.sum():,} of its {chi.is_unstable.size:,} points"
            if chi.is_unstable.any():
                remark = (
                    f"the {name.replace('_', ' ')} is past a divergence: the paramagnet is "
                    f"unstable {where}, and only 1/chi has a meaning"
                )
                chi = replace(chi, remark=remark)
            estimates[name] = chi
    return estimates
