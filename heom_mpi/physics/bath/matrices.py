"""Small operations on stacks of matrices, whose last two axes are row and column."""

import numpy as np

from heom_mpi._types import Array


def adjoint(matrices: Array) -> Array:
    """Returns X† for each matrix X."""
    return matrices.conj().swapaxes(-1, -2)


def spectral_part(retarded: Array) -> Array:
    """Returns (i/2)(X - X†), which is -Im X for a scalar."""
    return 0.5j * (retarded - adjoint(retarded))


def hermitian_part(retarded: Array) -> Array:
    """Returns (X + X†) / 2, which is Re X for a scalar."""
    return (retarded + adjoint(retarded)) / 2


def hermitian_parts(samples: Array) -> Array:
    """Returns (X + X†) / 2 of all samples X, followed by (i/2)(X - X†) of all."""
    return np.concatenate([hermitian_part(samples), spectral_part(samples)], axis=-3)


def hermitian_basis(size: int) -> Array:
    """Returns an orthonormal basis of the Hermitian matrices, indexed (number, row, column)."""
    units = np.eye(size * size).reshape(-1, size, size)
    return ((1 + 1j) * units + (1 - 1j) * units.swapaxes(1, 2)) / 2


def eigen(hermitian: Array) -> tuple[Array, Array]:
    """Returns eigenvalues and eigenvectors as NumPy's ``eigh`` does, but faster at size one."""
    if hermitian.shape[-1] == 1:
        return hermitian[..., 0].real, np.ones(hermitian.shape)
    return np.linalg.eigh(hermitian)


def with_eigenvalues(values: Array, directions: Array) -> Array:
    """Returns V diag(values) V†, where V has the ``directions`` as its columns."""
    return (directions * values[..., None, :]) @ adjoint(directions)


def tidied(matrices: Array, noise: Array | float) -> Array:
    """Returns matrices (k, f, g) with what is zero or equal within the noise made exactly so.

    That is decided for all k at once: for the real and the imaginary part of each element, and for
    each pair of diagonal elements. The ``noise`` is a number, or has one for each (f, g).
    """
    real, imaginary = (p * (np.abs(p).max(axis=0) > noise) for p in (matrices.real, matrices.imag))
    tidy = real + 1j * imaginary
    diagonal = np.diagonal(tidy, axis1=1, axis2=2)
    are_equal = np.abs(diagonal[:, :, None] - diagonal[:, None]).max(axis=0) <= noise
    own = np.arange(len(are_equal))
    tidy[:, own, own] = diagonal[:, are_equal.argmax(axis=1)]
    return tidy
