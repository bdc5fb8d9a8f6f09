"""Small tight-binding models as dictionaries from cells to matrices, and direct sums over k."""

import json
from itertools import product
from pathlib import Path

import numpy as np

import heom_mpi
from support.commands import write


def completed(half, levels=None):
    """With H(-R) = H(R)†."""
    model = {cell: np.atleast_2d(matrix) + 0j for cell, matrix in half.items()}
    model |= {tuple(-c for c in cell): matrix.conj().T for cell, matrix in model.items()}
    return model if levels is None else model | {(0, 0, 0): np.asarray(levels) + 0j}


SQUARE = completed({(1, 0, 0): -1.0, (0, 1, 0): -1.0})
HOP = np.array([[0, -1.0], [0, 0]])
HONEYCOMB = completed({(-1, 0, 0): HOP, (0, -1, 0): HOP}, HOP + HOP.T)
# Symmetry keeps the local G of these two orbitals diagonal, although hopping joins them.
E_G = completed(
    {(1, 0, 0): [[-0.75, 0.4], [0.4, -0.4]], (0, 1, 0): [[-0.75, -0.4], [-0.4, -0.4]]},
    np.diag([0.0, 0.6]),
)
NO_SYMMETRY = completed(
    {(1, 0, 0): [[-0.7, 0.2], [0.3j, -0.4]], (0, 1, 0): [[-0.5, 0.1], [0.25, -0.6]]},
    [[0.1, 0.15 - 0.1j], [0.15 + 0.1j, -0.3]],
)


def rotation(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def turned(model, unitary):
    return {cell: unitary @ matrix @ unitary.conj().T for cell, matrix in model.items()}


def in_other_cell(model, vectors):
    """The rows of ``vectors`` are the new lattice vectors, in the old ones."""
    inverse = np.rint(np.linalg.inv(vectors)).astype(int)
    return {tuple(np.array(cell) @ inverse): matrix for cell, matrix in model.items()}


def doubled(model):
    """With two sites along the first lattice vector."""
    size, found = len(next(iter(model.values()))), {}
    for ((x, y, z), matrix), site in product(model.items(), (0, 1)):
        cell, other = divmod(site + x, 2)
        whole = found.setdefault((cell, y, z), np.zeros((2 * size, 2 * size), dtype=complex))
        whole[site * size : (site + 1) * size, other * size : (other + 1) * size] = matrix
    return found


def write_model(model, name="a_hr.dat"):
    size = len(next(iter(model.values())))
    rows = [
        f"{x} {y} {z} {m + 1} {n + 1} {matrix[m, n].real:.14f} {matrix[m, n].imag:.14f}"
        for (x, y, z), matrix in model.items()
        for n, m in np.ndindex(size, size)
    ]
    Path(name).write_text(
        "\n".join(["title", str(size), str(len(model)), "1 " * len(model), *rows])
    )
    return name


def config_of(model, lattice=None, solver=None, **keys):
    table = {"kind": "wannier90", "file": write_model(model), **(lattice or {})}
    return {
        "model": {"U": 0.0, "temperature": 0.3} | keys,
        "lattice": table,
        "solver": solver or {},
    }


def solve(model, lattice=None, solver=None, **keys):
    result = heom_mpi.run(config_of(model, lattice, solver, **keys))
    assert result.converged
    return result


def hamiltonians(model, count, derivative=0):
    """On a square grid of the first two axes; or the derivative along the first."""
    axis = 2 * np.pi * (np.arange(count) + 0.3) / count
    k = np.array(list(product(axis, axis, [0.0])))
    cells = np.array(list(model))
    phases = np.exp(1j * k @ cells.T) * (1j * cells[:, 0]) ** derivative
    return np.tensordot(phases, list(model.values()), 1)


def direct_sum(model, zeta, count=60):
    energies = hamiltonians(model, count)
    return np.array([np.linalg.inv(point - energies).mean(axis=0) for point in zeta])


ROUGH = {"accuracy": 5e-3, "frequencies": 8}
BOND = np.outer([1, 0, 0], [0, 1, 0]), np.outer([1, 0, 0], [0, 0, 1])
# One d orbital, and a ligand on each of its bonds.
CHARGE_TRANSFER = completed(
    {(-1, 0, 0): -0.8 * BOND[0], (0, -1, 0): 0.8 * BOND[1]},
    np.diag([0, -1.5, -1.5]) + 0.8 * (BOND[0] + BOND[0].T - BOND[1] - BOND[1].T),
)


def checkerboard(level=0.0):
    """The square lattice with two sites in its cell."""
    half = dict.fromkeys([(-1, 0, 0), (0, -1, 0), (-1, -1, 0)], HOP)
    return completed(half, HOP + HOP.T + np.diag([-level, level]))


def config_file(model, lattice, extra="", **keys):
    tables = config_of(model, lattice, ROUGH, **keys)
    lines = (
        f"{table}.{key} = {json.dumps(value)}"
        for table in tables
        for key, value in tables[table].items()
    )
    return write("a.toml", "\n".join([*lines, extra]))
