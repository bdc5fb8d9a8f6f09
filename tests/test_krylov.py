from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import sparse
from support.commands import needs_petsc

from heom_mpi.errors import InputError
from heom_mpi.linalg import compiled
from heom_mpi.linalg.coded import CodedMatrix, Layout
from heom_mpi.linalg.krylov.backend import load_backend
from heom_mpi.linalg.krylov.checked import Solvers
from heom_mpi.linalg.krylov.convergence import ConvergenceTest
from heom_mpi.linalg.krylov.direct import MOST_DENSE, DirectSolver, has_sparse_factors
from heom_mpi.linalg.krylov.guesses import Guesses
from heom_mpi.linalg.krylov.interfaces import ASSEMBLED, MATRIX_FREE
from heom_mpi.linalg.krylov.lanczos import Lanczos
from heom_mpi.linalg.krylov.projection import ProjectedSystem, Subspaces
from heom_mpi.linalg.pairs import Pairs
from heom_mpi.linalg.rows import Rows
from heom_mpi.linalg.splitting import Splitting
from heom_mpi.parallel.group import ALONE, Group

SHIFTS = np.array([0.1 - 1j, 0.5, 2j])
BACKENDS = ["scipy", pytest.param("petsc", marks=needs_petsc)]
TEST = ConvergenceTest(
    shifts=SHIFTS,
    tolerances=np.full(3, 1e-11),
    gains=np.ones(3),
    typical=1.0,
    solved=SHIFTS,
    residual=1e-10,
)


def system(real=False, size=120, seed=1):
    rng = np.random.default_rng(seed)
    draw = (
        (lambda *shape: rng.normal(size=shape))
        if real
        else (lambda *shape: rng.normal(size=(*shape, 2)) @ [1, 1j])
    )
    matrix = draw(size, size) * (rng.random((size, size)) < 0.1) / 8 + 1.5 * np.eye(size)
    return matrix, draw(size), draw(size)


def rows_of(matrix, weights=(1.0, -2.0, 3.0), spare=0):
    """With a code for each entry, and a metric that is neither uniform nor positive."""
    metric, links = np.resize(weights, len(matrix)), matrix - np.diag(matrix.diagonal())
    row, column = np.nonzero(abs(links) + abs(links.T))
    chunk = np.bincount(row, minlength=len(matrix)), np.column_stack([column, range(len(row))])
    table = np.column_stack([links[row, column], links[column, row] * metric[column] / metric[row]])
    layout, diagonal = Layout.whole(lambda _: [chunk], len(matrix), ALONE), matrix.diagonal().copy()
    coded = CodedMatrix(layout=layout, table=table, diagonal=diagonal, metric=metric)
    return Rows(coded, Group(), spare)


def exact(matrix, rhs):
    return np.array([np.linalg.solve(matrix + shift * np.eye(len(rhs)), rhs) for shift in SHIFTS])


def run_lanczos(matrix, rhs, probe, spare=0):
    lanczos = Lanczos(rows_of(matrix, spare=spare), rhs, probe, keeps=True)
    return lanczos, lanczos.run(TEST)[0]


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=15)
@given(st.booleans(), st.integers(1, 90), st.integers(0, 1000))
def test_a_step_equals_that_of_dense_matrices(any_kernel, real, size, seed):
    matrix, right, left = system(real, size, seed)
    rows = rows_of(matrix)
    metric, pairs = rows.matrix.metric, Pairs(rows, right, left / rows.matrix.metric)
    assert pairs.advance((0.0, 0.0)) == pytest.approx(left @ matrix @ right)
    new = matrix @ right - 0.3 * right, left @ matrix - 0.3 * left
    lengths = np.linalg.norm(new[0]), np.linalg.norm(new[1] / metric)
    assert pairs.subtract(0.3) == pytest.approx((new[1] @ new[0], *lengths))
    pairs.accept((2.0, 4.0))
    np.testing.assert_allclose(pairs.present.T, [new[0] / 2, new[1] / metric / 4], atol=1e-12)
    assert pairs.advance((0.7, 0.1)) == pytest.approx(
        new[1] @ (matrix @ new[0] / 2 - 0.7 * right) / 4
    )
    np.testing.assert_allclose(rows.multiply_transposed(1j * left), 1j * left @ matrix, atol=1e-12)


@pytest.mark.parametrize("wide", [True, False])
def test_the_splitting_equals_its_dense_factors(wide, monkeypatch):
    if not wide:
        monkeypatch.setattr(compiled, "uses_avx2", lambda: False)
    matrix, rhs, _ = system(size=30)
    shifted = matrix - (1.4 - 0.4j) * np.eye(30)  # so that the couplings outweigh the decay
    lower, upper = np.tril(matrix, -1), np.triu(matrix, 1)
    products = (lower + upper) * (lower + upper).T
    rates = np.hypot(shifted.diagonal().real, np.sqrt(abs(products.sum(axis=1))))
    pivots = rates + 1j * shifted.diagonal().imag
    for i in range(30):
        pivots[i] -= products[i, :i] @ (1 / pivots[:i])
        pivots[i] += max(0, rates[i] / 2 - pivots[i].real)
    left = np.diag(pivots) @ np.linalg.inv(np.diag(pivots) + lower)
    right = np.linalg.inv(np.diag(pivots) + upper)
    splitting, found = Splitting(rows_of(matrix, weights=[1.0]), (0,)), np.empty_like(rhs)
    splitting.move(-1.4 + 0.4j)
    splitting.multiply(rhs, found)
    np.testing.assert_allclose(found, left @ shifted @ right @ rhs, atol=1e-10)
    splitting.right_hand_side(rhs, found)
    np.testing.assert_allclose(found, left @ rhs, atol=1e-10)
    np.testing.assert_allclose(splitting.solution(rhs), right @ rhs, atol=1e-10)


@pytest.mark.parametrize("name", BACKENDS)
@pytest.mark.parametrize("links", [[[0, 1], [1, 0]], [[0, 1], [-1, 0]], [[0, 0], [0, 1]]])
def test_rows_that_do_not_decay_need_no_fallback(name, links):
    """Plain elimination would meet the pivot 0 in each of these matrices."""
    matrix, expected = np.array(links, dtype=complex), np.array([links[0][1], 2j])
    with closing(Solvers(load_backend(name), rows_of(matrix), 0.0)) as solvers:
        (solved,) = solvers.solve(0.0, [matrix @ expected], [], 1e-10)
    np.testing.assert_allclose(solved.vector, expected, atol=1e-9)
    assert solved.attempt == 0


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize(("orthogonal", "spare"), [(False, 0), (True, 0), (False, 1e7)])
def test_one_krylov_space_gives_every_shift(any_kernel, real, orthogonal, spare):
    matrix, rhs, probe = system(real)
    probe -= orthogonal * (probe @ rhs) / np.vdot(rhs, rhs) * rhs.conj()
    lanczos, tridiagonal = run_lanczos(matrix, rhs, probe, spare)
    np.testing.assert_allclose(tridiagonal(SHIFTS), exact(matrix, rhs) @ probe, atol=1e-9)
    np.testing.assert_allclose(
        lanczos.solutions(tridiagonal, SHIFTS).T, exact(matrix, rhs), atol=1e-6
    )


def test_every_lanczos_step_is_watched_also_in_the_replay():
    matrix, rhs, probe = system()
    rows, watched = rows_of(matrix), []
    rows.group.watch = watched.append
    lanczos = Lanczos(rows, rhs, probe)
    lanczos.solutions(lanczos.run(TEST)[0], SHIFTS)
    assert lanczos.steps > 10 and watched == 2 * list(range(lanczos.steps))


def test_a_serious_breakdown_is_handled():
    """With a cyclic shift, the second left and right vectors are exactly orthogonal."""
    matrix, unit = 2 * np.eye(7) + np.roll(np.eye(7), 1, axis=0), np.eye(7)[0]
    np.testing.assert_allclose(
        run_lanczos(matrix, unit, unit)[1](SHIFTS), exact(matrix, unit)[:, 0], atol=1e-9
    )


@pytest.mark.parametrize("name", BACKENDS)
@pytest.mark.parametrize("method", [MATRIX_FREE, *ASSEMBLED])
@pytest.mark.parametrize("real", [False, True])
def test_each_method_solves_shifted_systems_whatever_came_before(name, method, real, monkeypatch):
    matrix, rhs, _ = system(real)
    matrix[3, 3] = 0
    backend, rows = load_backend(name), rows_of(matrix)
    monkeypatch.setattr(backend, "methods", lambda _: [method])
    with closing(Solvers(backend, rows, 0.3)) as solvers:
        for shift, expected in zip(SHIFTS, exact(matrix, rhs), strict=True):
            (solved,) = solvers.solve(shift, [rhs], [], 1e-11)
            np.testing.assert_allclose(solved.vector, expected, atol=1e-8)
            np.testing.assert_allclose(solved.product, matrix @ expected, atol=1e-8)
            assert solvers.solve(shift, [rhs], [expected], 1e-11)[0].iterations == 0
        (late,) = solvers.solve(SHIFTS[-1] + 0.01, [rhs], [], 1e-4)
    with closing(Solvers(backend, rows, 0.3)) as solvers:
        (fresh,) = solvers.solve(SHIFTS[-1] + 0.01, [rhs], [], 1e-4)
    assert np.array_equal(late.vector, fresh.vector)


@needs_petsc
@pytest.mark.parametrize("count", [1, 2])
def test_petscs_own_bicgstab_does_the_iterations(count, capfd):
    matrix, *sources = system()
    backend, rows, watched = load_backend("petsc"), rows_of(matrix), []
    from petsc4py import PETSc

    rows.group.watch = watched.append
    options, names = PETSc.Options(), ("ksp_view", "ksp_converged_reason")
    for name in names:
        options[name] = None
    try:
        with closing(Solvers(backend, rows, 0.3)) as solvers:
            solved = solvers.solve(0.5, sources[:count], [], 1e-9)[0]
    finally:
        for name in names:
            del options[name]
    shown = capfd.readouterr().out
    assert "type: bcgs" in shown and f"CONVERGED_RTOL iterations {solved.iterations}\n" in shown
    assert solved.iterations > 2 and watched == list(range(solved.iterations + 1))
    np.testing.assert_allclose(solved.vector, exact(matrix, sources[0])[1], atol=1e-7)


@pytest.mark.parametrize("name", BACKENDS)
@pytest.mark.parametrize("transposed", [False, True])
def test_two_systems_are_solved_at_once(name, transposed):
    matrix, rhs, probe = system()
    rows = rows_of(matrix)
    solvers, metric = Solvers(load_backend(name), rows, 0.3, transposed), rows.matrix.metric
    second = exact(matrix.T, metric * probe)[0] / metric if transposed else exact(matrix, probe)[0]
    first, large = solvers.solve(SHIFTS[0], [rhs, 1e6 * probe], [], 1e-11)
    zero, alone = solvers.solve(SHIFTS[0], [0 * rhs, probe], [], 1e-11)
    solvers.close()
    np.testing.assert_allclose(first.vector, exact(matrix, rhs)[0], atol=1e-8)
    np.testing.assert_allclose(large.vector / 1e6, second, atol=1e-8)
    np.testing.assert_allclose(alone.vector, second, atol=1e-8)
    assert not zero.vector.any() and first.attempt == large.attempt == 0


@settings(max_examples=15)
@given(st.integers(0, 1000), st.booleans(), st.integers(1, 4))
def test_an_unfinished_solve_reports_its_true_product_and_residual(seed, transposed, patience):
    matrix, *sources = system(seed=seed)
    rows = rows_of(matrix)
    back = matrix.T * rows.matrix.metric / rows.matrix.metric[:, None]
    with closing(Solvers(load_backend("auto"), rows, 0.3, transposed)) as solvers:
        found = solvers.solve(0.2j, sources, sources[::-1], 1e-14, patience)
    matrices = (matrix, back if transposed else matrix)
    for solved, own, source in zip(found, matrices, sources, strict=True):
        np.testing.assert_allclose(solved.product, own @ solved.vector, atol=1e-12)
        missing = source - own @ solved.vector - 0.2j * solved.vector
        assert solved.residual == pytest.approx(np.linalg.norm(missing) / np.linalg.norm(source))
        assert solved.iterations == patience and solved.residual > 1e-14


@needs_petsc
def test_more_entries_than_petsc_can_count_are_never_assembled(monkeypatch):
    backend, rows = load_backend("petsc"), rows_of(system()[0])
    monkeypatch.setattr("heom_mpi.linalg.krylov.petsc_backend.MOST_ENTRIES", 1000)
    assert backend.methods(rows) == [MATRIX_FREE]
    monkeypatch.setattr(compiled, "is_built", lambda: False)
    with pytest.raises(InputError, match="64-bit indices"):
        backend.methods(rows)


@pytest.mark.parametrize("honest_from", [1, 5])
def test_a_solvers_claim_of_success_is_not_believed(honest_from):
    matrix, rhs, _ = system()

    def liar(rows, method, factoring):
        """Its first answer is a little off, and it has nothing to add."""
        factors = iter(
            [1 if ASSEMBLED.index(method) >= honest_from else 1.002 * (not method.restart)]
        )
        return SimpleNamespace(
            solve=lambda shift, rhs, *_: (next(factors, 0) * exact(matrix, rhs)[0], 1),
            close=lambda: None,
        )

    backend = SimpleNamespace(methods=lambda _: ASSEMBLED, assembled_solver=liar)
    (solved,) = Solvers(backend, rows_of(matrix), 0.3).solve(SHIFTS[0], [rhs], [], 1e-8)
    assert solved.attempt == min(honest_from, 2)
    assert solved.residual == pytest.approx(0 if honest_from == 1 else 0.002, abs=1e-10)


def test_a_guess_has_the_smallest_residual():
    matrix, rhs, _ = system()
    guesses, known = Guesses(rows_of(matrix), rhs), exact(matrix, rhs)
    for solution in known:
        guesses.add(solution)
    best = np.linalg.lstsq((matrix + 0.7j * np.eye(len(rhs))) @ known.T, rhs, rcond=None)[0] @ known
    np.testing.assert_allclose(guesses.guess(0.7j), best, atol=1e-8)


@settings(max_examples=10)
@given(st.integers(0, 1000))
def test_a_projection_squares_the_error_of_its_solves(seed):
    matrix, rhs, probe = system(seed=seed)
    rows, rng = rows_of(matrix), np.random.default_rng(seed)
    sides = exact(matrix, rhs), exact(matrix.T, probe) / rows.matrix.metric
    rough = [side * (1 + 1e-5 * rng.normal(size=side.shape)) for side in sides]
    right, left = np.vstack([rhs, rough[0]]), np.vstack([probe / rows.matrix.metric, rough[1]])
    spaces = Subspaces(rows.span, rows.matrix.metric)
    spaces.solved = dict(enumerate(zip(right, right @ matrix.T, left, strict=True)))
    projected = ProjectedSystem(spaces.take(slice(0, len(right)), rows.span, rows.group))
    np.testing.assert_allclose(projected.poles(SHIFTS), sides[0] @ probe, atol=1e-7)
    np.testing.assert_allclose(projected.right_weights(SHIFTS) @ right, sides[0], atol=1e-2)
    np.testing.assert_allclose(projected.left_weights(SHIFTS) @ left, sides[1], atol=1e-2)


@pytest.mark.parametrize("is_shallow", [True, False])
def test_a_complete_lu_is_chosen_by_its_fill(is_shallow):
    """Each row links to one of a few hubs, which leaves no fill; or to any rows, which fills in."""
    size = 3 * MOST_DENSE
    rng = np.random.default_rng(2)
    row = np.repeat(np.arange(size), 4)
    column = rng.integers(100 if is_shallow else size, size=len(row))
    links = sparse.csr_array((rng.normal(size=len(row)), (row, column)), shape=(size, size))
    matrix = sparse.csr_array(links - links.T + sparse.eye_array(size), dtype=complex)
    rows = SimpleNamespace(csr=matrix, length=size, group=ALONE, spare=2e9)
    assert has_sparse_factors(rows) == is_shallow
    if is_shallow:
        wanted = rng.normal(size=size)
        found, _ = DirectSolver(rows).solve(0.5j, matrix @ wanted + 0.5j * wanted, 0.0, 2)
        np.testing.assert_allclose(found, wanted, atol=1e-9)
