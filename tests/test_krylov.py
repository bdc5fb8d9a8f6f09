import numpy as np
import pytest
from scipy import sparse
from support.commands import needs_petsc

from heom_mpi.hierarchy.coded import CodedMatrix, Layout, chunk_of
from heom_mpi.krylov.backend import load_backend
from heom_mpi.krylov.checked import Projection, solve_checked
from heom_mpi.krylov.group import Group
from heom_mpi.krylov.lanczos import ConvergenceTest, Lanczos
from heom_mpi.krylov.rows import Rows

SHIFTS = np.array([0.1 - 1j, 0.5, 2j])
TEST = ConvergenceTest(
    shifts=SHIFTS,
    tolerances=np.full(3, 1e-11),
    gains=np.ones(3),
    typical=1.0,
    solved=SHIFTS,
    residual=1e-10,
)


def system(real=False, size=120):
    rng = np.random.default_rng(1)
    draw = (
        (lambda *shape: rng.normal(size=shape))
        if real
        else (lambda *shape: rng.normal(size=(*shape, 2)) @ [1, 1j])
    )
    matrix = draw(size, size) * (rng.random((size, size)) < 0.1) / 8 + 1.5 * np.eye(size)
    return matrix, draw(size), draw(size)


def rows_of(matrix):
    """With a code for each entry, and a metric that is neither uniform nor positive."""
    metric, links = np.resize([1.0, -2.0, 3.0], len(matrix)), matrix - np.diag(matrix.diagonal())
    row, column = np.nonzero(abs(links) + abs(links.T))
    codes = sparse.csr_array((np.arange(len(row)), (row, column)), shape=matrix.shape)
    table = np.column_stack([links[row, column], links[column, row] * metric[column] / metric[row]])
    layout, diagonal = Layout.of([chunk_of(codes)], 0, len(matrix)), matrix.diagonal().copy()
    return Rows(CodedMatrix(layout=layout, table=table, diagonal=diagonal, metric=metric), Group())


def exact(matrix, rhs):
    return np.array([np.linalg.solve(matrix + shift * np.eye(len(rhs)), rhs) for shift in SHIFTS])


def run_lanczos(matrix, rhs, probe):
    lanczos = Lanczos(rows_of(matrix), rhs, probe)
    return lanczos, lanczos.run(TEST, lambda: None)[0]


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("orthogonal", [False, True])
def test_one_krylov_space_gives_every_shift(real, orthogonal):
    matrix, rhs, probe = system(real)
    probe -= orthogonal * (probe @ rhs) / np.vdot(rhs, rhs) * rhs.conj()
    lanczos, tridiagonal = run_lanczos(matrix, rhs, probe)
    np.testing.assert_allclose(tridiagonal(SHIFTS), exact(matrix, rhs) @ probe, atol=1e-9)
    np.testing.assert_allclose(
        lanczos.solutions(tridiagonal, SHIFTS), exact(matrix, rhs), atol=1e-6
    )


def test_a_serious_breakdown_is_handled():
    """With a cyclic shift, the second left and right vectors are exactly orthogonal."""
    matrix, unit = 2 * np.eye(7) + np.roll(np.eye(7), 1, axis=0), np.eye(7)[0]
    np.testing.assert_allclose(
        run_lanczos(matrix, unit, unit)[1](SHIFTS), exact(matrix, unit)[:, 0], atol=1e-9
    )


@pytest.mark.parametrize("name", ["scipy", pytest.param("petsc", marks=needs_petsc)])
def test_backends_solve_shifted_systems(name):
    matrix, rhs, _ = system()
    matrix[3, 3] = 0
    rows = rows_of(matrix)
    solver = load_backend(name).solver(rows, 0.3)
    for shift, expected in zip(SHIFTS, exact(matrix, rhs), strict=True):
        solved = solve_checked(solver, rows, shift, rhs, 0 * rhs, 1e-11)
        np.testing.assert_allclose(solved.vector, expected, atol=1e-8)
        assert solve_checked(solver, rows, shift, rhs, expected, 1e-11).iterations == 0
    solver.close()


@pytest.mark.parametrize("honest_from", [1, 5])
def test_a_solvers_claim_of_success_is_not_believed(honest_from):
    matrix, rhs, _ = system()
    rows, truth = rows_of(matrix), exact(matrix, rhs)[0]

    class Liar:
        attempts = 3

        def solve(self, shift, rhs, guess, tolerance, attempt):
            return truth * (1 if attempt >= honest_from else 1.002), 1

    solved = solve_checked(Liar(), rows, SHIFTS[0], rhs, 0 * rhs, 1e-8)
    assert solved.attempt == min(honest_from, 2)
    assert solved.residual == pytest.approx(0 if honest_from == 1 else 0.002, abs=1e-10)


def test_projection_gives_the_smallest_residual():
    matrix, rhs, _ = system()
    projection, known = Projection(rows_of(matrix), rhs), exact(matrix, rhs)
    for solution in known:
        projection.add(solution)
    best = np.linalg.lstsq((matrix + 0.7j * np.eye(len(rhs))) @ known.T, rhs, rcond=None)[0] @ known
    np.testing.assert_allclose(projection.guess(0.7j), best, atol=1e-8)
