"""Exact relations that a result must obey. Each check is a dimensionless violation."""

import numpy as np

from heom_mpi._integrals import trapezoid
from heom_mpi._types import Array, Points
from heom_mpi.accuracy.snapshots import spectrum_of
from heom_mpi.heom.solve.solution import Solution
from heom_mpi.physics.bath.matrices import spectral_part
from heom_mpi.physics.bath.pade import PadeFermi

MEANINGS = {
    "sum_rule": "the integral of A differs from 1",
    "first_moment": "the first moment of A differs from its value in the steady state",
    "second_moment": "the second moment of A differs from its value in the steady state",
    "negative_weight": "the solver's A is negative, with a total weight",
    "matsubara_causality": "Im Sigma is positive on the Matsubara axis",
    "density_matrix": "the density matrix has a negative eigenvalue",
    "filling": "the filling from G differs from that of the steady state",
    "interaction_energy": "the interaction energy from G differs from that of the steady state",
}
# A check's limit over the estimated error. A stricter one fails right results, since the checks'
# own integrals have errors.
LIMIT_PER_ERROR = 5
LIMIT_RANGE = (1e-3, 0.05)  # no error estimate excuses a violation beyond this range
MOMENT_WINDOW = 30  # times the reach; a wider one holds more of A, and more of its false tail


def violations(
    solution: Solution, energy_scale: float, accuracy: float, z: Points, green: Array
) -> dict[str, float]:
    """Returns each check's violation, by the names in ``MEANINGS``, for the worst flavour.

    ``green`` is the reported G at the points z, just above a real grid. The moments int dw w^k A
    are compared with 1, <{[a, H], a†}> and <{[a, H], [H, a†]}>, for k = 0, 1 and 2.
    """
    problem = solution.problem
    density = solution.density
    omega = z.real
    # A pole that lies closer to the axis than the accuracy may fall on either side of it.
    own = solution.green(omega + 1j * accuracy * energy_scale)
    raw = spectrum_of(own)
    spectrum = spectrum_of(green)
    first, second = (moment.diagonal().real for moment in problem.model.moments(density))
    # Far out, skew Lorentzians leave A a tail in 1/w^3, whose second moment diverges.
    window = np.abs(omega) <= MOMENT_WINDOW * problem.reach
    weight, mean, square = (
        trapezoid((spectrum * omega[:, None] ** power)[window], omega[window], axis=0)
        for power in range(3)
    )
    square -= trapezoid(z.imag[window], omega[window]) / np.pi  # Im z gives A a tail of its own
    # The bath adds int dw Gamma / pi, the limit of z Delta(z), to the second moment.
    beyond = 1j * np.array([1e5, MOMENT_WINDOW]) * problem.reach
    coupling = (beyond[:, None] * np.diagonal(problem.delta(beyond), axis1=1, axis2=2)).real
    second = second + coupling[0]
    tail = np.abs(coupling[0] - coupling[1])  # what the window can miss of a slowly falling Gamma
    scale = np.maximum(second, energy_scale**2)
    lowest = problem.fermi_level + 1j * np.pi * problem.temperature * np.array([1, 3, 5, 7])
    rates = np.linalg.eigvalsh(spectral_part(solution.self_energy(lowest)))
    found = {
        "sum_rule": np.abs(weight - 1).max(),
        "first_moment": (np.abs(mean - first) / np.sqrt(scale)).max(),
        "second_moment": (np.maximum(np.abs(square - second) - tail, 0) / scale).max(),
        "negative_weight": trapezoid(np.maximum(-raw, 0), omega, axis=0).max(),
        "matsubara_causality": max(0.0, -rates.min() / energy_scale),
        "density_matrix": max(0.0, -np.linalg.eigvalsh(density)[0]),
    }
    if problem.in_equilibrium:
        found |= thermal_violations(solution, energy_scale)
    return {name: float(value) for name, value in found.items()}


def thermal_violations(solution: Solution, energy_scale: float) -> dict[str, float]:
    """Returns the violations of two relations that hold only if the steady state is thermal.

        filling:             int dw f A_f = <n_f>
        interaction_energy:  int dw f (-Im tr[Sigma G] / pi) = sum_f <a_f† [a_f, H_U]>

    The integrals are sums over the poles of f. The second violation is per flavour, and over U plus
    the energy scale.
    """
    problem = solution.problem
    density = solution.density
    model = problem.model
    fermi = PadeFermi.covering(problem.reach, problem.temperature, problem.fermi_level)
    z = fermi.poles.conj()
    green = solution.green(z)
    occupations = fermi.occupations(np.diagonal(green, axis1=1, axis2=2))
    hartree = np.trace(model.moments(density)[0] - model.levels).real
    traces = np.einsum("zfg,zgf->z", solution.self_energy(z, green), green).real
    from_green = hartree / 2 + 2 * fermi.weights @ traces
    a = model.annihilators
    moved = a.transpose(0, 2, 1) @ (a @ model.interaction - model.interaction @ a)
    expected = np.einsum("fab,ba->", moved, density).real
    per_flavour = abs(from_green - expected) / model.flavours
    return {
        "filling": np.abs(occupations - solution.occupations).max(),
        "interaction_energy": per_flavour / (model.repulsion + energy_scale),
    }


def allowed_violation(error: float) -> float:
    """Returns the limit of every check, for a result with this estimated error."""
    return float(np.clip(LIMIT_PER_ERROR * error, *LIMIT_RANGE))


def with_limits(found: dict[str, float], error: float) -> tuple[dict[str, Array], list[str]]:
    """Returns [violation, limit] for each check, and a sentence for each that exceeds its limit."""
    limit = allowed_violation(error)
    failed = [
        f"unphysical result: {MEANINGS[name]} ({value:.1e}, limit {limit:.1e})"
        for name, value in found.items()
        if not value <= limit
    ]
    return {name: np.array([value, limit]) for name, value in found.items()}, failed
