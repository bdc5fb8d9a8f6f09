"""Carries a function past its last Matsubara frequency, by its series in 1/w."""

import numpy as np

from heom_mpi._types import Array
from heom_mpi.physics.bath.matrices import hermitian_part, spectral_part

# Powers of 1/w. Both odd and even ones occur, since a Lorentzian's higher moments diverge. More
# of them would magnify the rounding errors.
DECAYING = (1, 2, 3)
WITH_CONSTANT = (0, 2, 3)


def with_tail(values: Array, count: int, has_constant: bool) -> Array:
    """Returns X(i w_n) for n < ``count``, from the matrices ``values`` at the first frequencies.

    Those are indexed (..., frequency, orbital, orbital). Beyond them X = sum_k c_k / w^k, fitted to
    their upper half. ``has_constant`` allows a Hermitian c_0, which is the Hartree term of Sigma.
    """
    known = values.shape[-3]
    if count <= known:
        return values[..., :count, :, :]
    inverse = (2 * known - 1) / (2 * np.arange(count) + 1)  # 1/w, in units of the last known one
    fitted = slice(known // 2, known)

    def series(part: Array, powers: tuple[int, ...]) -> Array:
        terms = np.power.outer(inverse, powers)
        coefficients = np.einsum("kn,...nab->...kab", np.linalg.pinv(terms[fitted]), part)
        return np.einsum("nk,...kab->...nab", terms[known:], coefficients)

    upper_half = values[..., fitted, :, :]
    hermitian = series(hermitian_part(upper_half), WITH_CONSTANT if has_constant else DECAYING)
    tail = hermitian - 1j * series(spectral_part(upper_half), DECAYING)
    return np.concatenate([values, tail], axis=-3)
