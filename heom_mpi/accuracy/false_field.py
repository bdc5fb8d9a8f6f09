"""The false field that the bath's errors exert on a free moment, which the cold magnifies by 1 / T.

A bath shifts the energy of a local state by virtual hops at all frequencies. If it differs by spin
or by orbital, so do the errors of that shift. Where the true fields nearly cancel, as in a dot with
magnetic leads, these errors decide the moment.
"""

import numpy as np

from heom_mpi._types import Array, Points, RealGrid
from heom_mpi.accuracy.budget import Scales
from heom_mpi.accuracy.weak_mixing import matsubara_counts, slow_fluctuations
from heom_mpi.heom.solve.solution import Solution
from heom_mpi.physics.bath.modes import Modes
from heom_mpi.physics.bath.pade import fermi

CAUTION = 2.0  # the shifts keep their signs, and are only of second order in the hopping


def moment_errors(
    solution: Solution,
    scales: Scales,
    omega: RealGrid,
    weights: Array,
    mismatches: dict[str, Array],
) -> dict[str, float]:
    """Returns for each source of the bath's error how far it may move an occupation.

    ``weights`` is A dw of each flavour at the real frequencies ``omega``. ``mismatches`` has some
    sources' dDelta(i w_n). The sources "pade" and "modes" also break Gamma< = f Gamma, by e(w).
    Filling flavour f changes its G by about K_f, and then costs the false energy

        dE_f = T sum_n K_f dDelta_ff + int dw / pi e_ff Re K_f.

    With the ``slow_fluctuations`` r_f, Curie's law gives dn = max r sum_f r_f |dE_f - mean dE| / T.
    """
    problem = solution.problem
    temperature = problem.temperature
    filled = fermi(omega - problem.fermi_level, temperature)[:, None]
    lower, upper = weights * filled, weights * (1 - filled)
    difference = lower / lower.sum(axis=0) - upper / upper.sum(axis=0)

    def kernel(z: Points) -> Array:
        """Returns K_f(z), the G of the filled part of A less that of the empty part."""
        return 1 / (z[:, None] - omega) @ difference

    widths = np.gradient(omega)
    on_real_axis = kernel(omega + 1j * widths).real * widths[:, None] / np.pi
    counts = 2 * temperature * matsubara_counts(scales.frequencies)
    on_matsubara = kernel(problem.fermi_level + 1j * scales.frequencies) * counts[:, None]
    imbalances = _imbalances(solution, omega, filled)
    shifts = {name: (on_real_axis * each).sum(axis=0) for name, each in imbalances.items()}
    for name, mismatch in mismatches.items():
        shift = np.einsum("zf,zff->f", on_matsubara, mismatch).real
        shifts[name] = shifts.get(name, 0.0) + shift

    slow = slow_fluctuations(scales) + np.finfo(float).tiny
    fields = {name: np.abs(each - np.average(each, weights=slow)) for name, each in shifts.items()}
    return {name: CAUTION * slow.max() * (slow @ f) / temperature for name, f in fields.items()}


def _imbalances(solution: Solution, omega: RealGrid, filled: Array) -> dict[str, Array]:
    """Returns what "pade" and "modes" add to the diagonal of Gamma< - f Gamma, indexed (w, f)."""

    def imbalance(modes: Modes) -> Array:
        both = modes.gamma_filled(omega) - filled[:, :, None] * modes.gamma(omega)
        return np.diagonal(both, axis1=1, axis2=2).real

    environment = solution.environment
    whole, kept = np.zeros((2, len(omega), solution.problem.model.flavours))
    for block, part in zip(environment.structure.blocks, environment.parts, strict=True):
        modes = part.modes.conjugated() if environment.structure.origin(block)[1] else part.modes
        whole[:, block] = imbalance(modes)
        kept[:, block] = imbalance(modes.leading(part.needed))
    return {"pade": whole, "modes": kept - whole}
