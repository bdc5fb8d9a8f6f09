"""The small matrix that a Lanczos process leaves, as a function of the shift."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from heom_mpi import compiled
from heom_mpi._types import Array


@dataclass(frozen=True, eq=False)
class Tridiagonal:
    """A V = V T + below[-1] v e_m^T, so p (A + s)^-1 b ~ norm * readout (T + s)^-1 e_1."""

    diagonal: Array
    below: Array
    above: Array
    readout: Array
    norm: float

    @classmethod
    def of(cls, bands: Iterable[Array], norm: float) -> "Tridiagonal":
        diagonal, below, above, readout = bands
        return cls(diagonal=diagonal, below=below, above=above, readout=readout, norm=norm)

    @property
    def bands(self) -> tuple[Array, ...]:
        return self.diagonal, self.below, self.above, self.readout

    def __call__(self, shifts: Array) -> Array:
        return self._fraction(shifts, None)

    def leading(self, steps: int) -> "Tridiagonal":
        """The matrix as it was after this many steps."""
        return Tridiagonal.of([band[:steps] for band in self.bands], self.norm)

    def value_and_residual(self, shifts: Array) -> tuple[Array, Array]:
        """The value, and the relative residual by recurrence."""
        values = self._fraction(shifts, logarithms := np.zeros(len(shifts)))
        return values, np.exp(np.minimum(logarithms, 100))

    def _fraction(self, shifts: Array, logarithms: Array | None) -> Array:
        """The value as a continued fraction. Adds the logarithms of the residuals, if asked."""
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
        """y = norm (T + s)^-1 e_1 for each shift, so that x = V y."""
        inverses = np.zeros((len(self.diagonal) + 1, len(shifts)), dtype=complex)
        for k in reversed(range(len(self.diagonal))):
            coupled = self.above[k] * self.below[k] * inverses[k + 1]
            inverses[k] = 1 / (self.diagonal[k] + shifts - coupled)
        inverses[1:-1] *= -self.below[:-1, None]
        return self.norm * np.cumprod(inverses[:-1], axis=0)
