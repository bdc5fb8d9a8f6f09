"""A hybridization on the Matsubara axis, with its noise."""

from dataclasses import dataclass

import numpy as np

from heom_mpi._types import Array, Points
from heom_mpi.errors import InputError
from heom_mpi.physics.bath.matrices import hermitian_part

ROUNDED = 5e-4  # how far a frequency may be from its exact value, relatively: four digits
FEWEST_FREQUENCIES = 4  # positive frequencies that the data must have
MOST_FREQUENCIES = 4096  # frequencies that are kept; later ones add only time
TAIL_TERMS = 4  # the most terms of the series in 1/w^2 that gives a limit at high frequency
SIGNIFICANT = 3.0  # standard errors, by which a further term of the tail must improve its fit
LEVEL_ROUNDING = 1e-7  # of the largest level: what the fit of a Weiss field's tail leaves


@dataclass(frozen=True, eq=False, kw_only=True)
class MatsubaraData:
    """Delta(i omega) as matrices, at ascending Matsubara frequencies from the first on.

    ``noise`` is the standard error of a real or an imaginary part at each, if it is known.
    ``origin`` is the name by which messages call the data.
    """

    omega: Array
    delta: Array
    noise: Array | None
    origin: str

    @classmethod
    def checked(
        cls, omega: Array, delta: Array, noise: Array | float | None, origin: str
    ) -> "MatsubaraData":
        """Returns the data of rows in any order, without the redundant negative frequencies."""
        kept = np.flatnonzero(omega > 0)
        kept = kept[np.argsort(omega[kept])][:MOST_FREQUENCIES]
        if (omega == 0).any() or len(kept) < FEWEST_FREQUENCIES:
            raise InputError(
                f"needs {FEWEST_FREQUENCIES} or more positive Matsubara frequencies "
                "(2n + 1) pi T, and none that is zero; give the frequencies, not their numbers n; "
                'a table of Delta(tau) needs axis = "time"'
            )
        given = omega[kept]
        # Each frequency sharpens the estimate of pi T with which the next is counted.
        odd = np.ones(len(given))
        unit = given[0]
        for n in range(1, len(given)):
            odd[n] = 2 * np.rint((given[n] / unit - 1) / 2) + 1
            unit = given[n] / odd[n]
            if odd[n] == odd[n - 1] or abs(unit / given[0] - 1) > 2 * ROUNDED + 5e-5 / given[0]:
                raise InputError(
                    f"{given[n]:g} is not another odd multiple of the lowest frequency "
                    f"{given[0]:g}, so these are not the Matsubara frequencies (2n + 1) pi T"
                )
        errors = None if noise is None else np.broadcast_to(noise, omega.shape)[kept]
        return cls(omega=odd * unit, delta=delta[kept] + 0j, noise=errors, origin=origin)

    @property
    def temperature(self) -> float:
        """Returns T = w_0 / pi."""
        return float(self.omega[0] / np.pi)

    def rows_near(self, z: Points) -> Array:
        """Returns the numbers of the rows that are nearest to the points i w, each once."""
        return np.unique(np.abs(self.omega - z.imag[:, None]).argmin(axis=1))


def high_frequency_limit(omega: Array, values: Array) -> Array:
    """Returns the Hermitian limit at high frequency, from a series in 1/w^2 over the upper half.

    Each term magnifies the noise in the limit, so the series ends where the data stop showing it.
    """
    upper = omega >= omega[-1] / 2
    count = int(upper.sum())
    parts = hermitian_part(values[upper]).reshape(count, -1)
    powers = np.vander((omega[-1] / omega[upper]) ** 2, min(TAIL_TERMS, count), True)
    terms = powers.shape[1]
    if count > 2 * terms:
        orthonormal = np.linalg.qr(powers)[0]
        gains = orthonormal.T @ parts
        noise = np.linalg.norm(parts - orthonormal @ gains, axis=0) / np.sqrt(count - terms)
        is_shown = (np.abs(gains) > SIGNIFICANT * noise).any(axis=1)
        terms = 1 + np.flatnonzero(is_shown).max(initial=0)
    return (np.linalg.pinv(powers[:, :terms])[0] @ parts).reshape(values.shape[1:])


def levels_plus_delta(z: Points, weiss: Array) -> Array:
    """Returns h + Delta(z) = z - 1/G_0(z), for the Weiss field G_0 and the levels h."""
    try:
        return np.multiply.outer(z, np.eye(weiss.shape[-1])) - np.linalg.inv(weiss)
    except np.linalg.LinAlgError:
        raise InputError("the Weiss field must have an inverse at every frequency") from None


def split_weiss_field(omega: Array, weiss: Array) -> tuple[Array, Array]:
    """Returns the levels h and Delta of G_0 = 1 / (i w - h - Delta)."""
    both = levels_plus_delta(1j * omega, weiss)
    levels = high_frequency_limit(omega, both)
    return levels, both - levels


def denoised_levels(levels: Array, noise: float = 0.0) -> Array:
    """Returns levels whose elements are zero or equal where only rounding or ``noise`` parts them.

    That keeps the symmetries of the Hamiltonian.
    """
    noise = max(noise, LEVEL_ROUNDING * max(np.abs(levels).max(), 1))
    parts = np.array(levels, dtype=complex, order="C").view(float).ravel()
    parts[np.abs(parts) < noise] = 0
    first = np.argmax(np.abs(np.abs(parts[:, None]) - np.abs(parts)) < noise, axis=1)
    return (np.sign(parts) * np.abs(parts[first])).view(complex).reshape(levels.shape)
