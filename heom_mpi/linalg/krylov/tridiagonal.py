"""The small matrix that a Lanczos process leaves, as a function of the shift."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from heom_mpi._types import Array
from heom_mpi.linalg import compiled


@dataclass(frozen=True, eq=False)
class Tridiagonal:
    """The matrix T of m Lanczos steps, with A V = V T + below[-1] v e_m^T.

    It gives p (A + s)^-1 b ~ norm * readout (T + s)^-1 e_1. ``diagonal``, ``below`` and ``above``
    are the recurrence's alpha, beta and gamma, ``readout`` is p V, and ``norm`` is |b|. With
    several probes p, the readout is indexed (step, probe), and the values (probe, shift).
    """

    diagonal: Array
    below: Array
    above: Array
    readout: Array
    norm: float

    @classmethod
    def of(cls, bands: Iterable[Array], norm: float) -> "Tridiagonal":
        """Returns the matrix with these four ``bands``."""
        diagonal, below, above, readout = bands
        return cls(diagonal=diagonal, below=below, above=above, readout=readout, norm=norm)

    @property
    def bands(self) -> tuple[Array, ...]:
        """Returns the diagonal, the entries below and above it, and the readout."""
        return self.diagonal, self.below, self.above, self.readout

    def __call__(self, shifts: Array) -> Array:
        """Returns the approximation of p (A + s)^-1 b at each shift s."""
        return self._fraction(shifts, None)

    def leading(self, steps: int) -> "Tridiagonal":
        """Returns the matrix as it was after so many steps."""
        return Tridiagonal.of([band[:steps] for band in self.bands], self.norm)

    def by_probe(self) -> list["Tridiagonal"]:
        """Returns the matrix with the readout of each probe."""
        readouts = self.readout.reshape(len(self.readout), -1).T
        return [replace(self, readout=readout) for readout in readouts]

    def value_and_residual(self, shifts: Array) -> tuple[Array, Array]:
        """Returns the value at each shift, and the relative residual by the recurrence."""
        logarithms = np.zeros(len(shifts))
        values = self._fraction(shifts, logarithms)
        return values, np.exp(np.minimum(logarithms, 100))

    def _fraction(self, shifts: Array, logarithms: Array | None) -> Array:
        """Returns the continued fraction, and adds ln(residual) to any ``logarithms``."""
        if self.readout.ndim > 1:
            first, *others = self.by_probe()
            return np.array([first._fraction(shifts, logarithms), *(m(shifts) for m in others)])
        total = np.zeros(len(shifts), dtype=complex)
        if compiled.is_built():
            bands = np.stack(self.bands, axis=1, dtype=complex)
            points = np.ascontiguousarray(shifts, dtype=complex)
            wanted = 0 if logarithms is None else logarithms
            compiled.call("evaluate", len(bands), bands, len(points), points, total, wanted)
            return self.norm * total
        inverse = np.zeros_like(total)
        for k in reversed(range(len(self.diagonal))):
            carried = self.below[k] * inverse
            total = self.readout[k] - carried * total
            inverse = 1 / (self.diagonal[k] + shifts - self.above[k] * carried)
            if logarithms is not None:
                with np.errstate(divide="ignore"):
                    logarithms += np.log(np.abs(self.below[k] * inverse))
        return self.norm * inverse * total

    def coefficients(self, shifts: Array) -> Array:
        """Returns y = norm (T + s)^-1 e_1, indexed (step, shift). The solution is x = V y."""
        inverses = np.zeros((len(self.diagonal) + 1, len(shifts)), dtype=complex)
        for k in reversed(range(len(self.diagonal))):
            coupled = self.above[k] * self.below[k] * inverses[k + 1]
            inverses[k] = 1 / (self.diagonal[k] + shifts - coupled)
        inverses[1:-1] *= -self.below[:-1, None]
        return self.norm * np.cumprod(inverses[:-1], axis=0)
