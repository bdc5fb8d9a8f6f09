"""The public ``evolve``: an impurity under any drive in time."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Number
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from heom_mpi._types import Array, Operator, RealGrid
from heom_mpi.app.api.checked_input import (
    MOST_TIMES,
    TYPED_DIGITS,
    checked_array,
    checked_density,
    checked_grid,
    checked_name,
    checked_operator,
)
from heom_mpi.app.api.solving import ProgressCallback, carry_out, impurity_problem
from heom_mpi.app.api.user_bath import Bath
from heom_mpi.errors import InputError, errors_in
from heom_mpi.heom.dynamics.experiment import MOST_DRIVES, Drive, Experiment
from heom_mpi.heom.dynamics.waveforms import Piecewise, approximated
from heom_mpi.heom.hierarchy.superoperators import is_odd
from heom_mpi.heom.impurity.problem import Problem, Settings
from heom_mpi.io.config import schema
from heom_mpi.io.config.calculation import Calculation
from heom_mpi.io.config.consistency import checked_solver
from heom_mpi.io.config.dynamics import initial_state, moved_by
from heom_mpi.physics.model.local import LocalModel, hubbard
from heom_mpi.results.result import Result
from heom_mpi.results.transient import RESERVED

MOST_OBSERVABLES = 200
PHASE_SHARE = 1e-3  # of the accuracy: the phase that the pieces of a function may miss in all
CHECKED_TIMES = 101  # at which the sum of the drives must be Hermitian

Function = Callable[[float], complex]


def evolve(
    hamiltonian: ArrayLike,
    bath: Bath | Sequence[Bath],
    temperature: float,
    times: ArrayLike,
    *,
    initial: str | ArrayLike = "steady",
    drives: Sequence[tuple[str | ArrayLike, Function | float]] = (),
    observables: Mapping[str, ArrayLike] | None = None,
    comm: Any = None,
    progress: ProgressCallback | None = None,
    **solver: Any,
) -> Result:
    """Propagate one impurity in time, under H + sum_k f_k(t) O_k and voltages that change.

    Parameters
    ----------
    hamiltonian : array_like
        A Hermitian matrix that includes -mu N, from ``hubbard`` or built from ``operators``.
    bath : Bath or list of Bath
        Several baths may differ in mu, temperature, voltage and orbitals; see ``Bath.at``.
    temperature : float
        That of every bath that has none of its own.
    times : array_like
        The ascending times to report. The drives begin at t = 0, whichever is the first.
    initial : str or array_like
        ``"steady"`` is the steady state without the drives. ``"empty"``, an occupation for each
        spin-orbital, or a density matrix is an impurity that meets its baths at t = 0.
    drives : list of pairs
        Each has a local operator, or a key of a config's drive such as ``"bias"``, and then a
        function of one time, or a number for a step. A function may jump. It may be complex, if
        the sum of the drives is Hermitian. Only rank 0 calls it. ``"U"`` leaves mu as it is; for
        the symmetric mu to follow, drive the operator ``hubbard(1.0)``.
    observables : dict, optional
        ``{name: operator}``: local operators to average, besides the occupations.
    comm : mpi4py.MPI.Comm, optional
        The ranks that share the work. All must make the call, and all get the result or the same
        exception. Without it, each process works alone.
    progress : callable, optional
        Gets each row of the history as a dictionary, on rank 0.
    **solver
        The keys of a config's ``[solver]`` table, such as ``accuracy``.

    Returns
    -------
    Result
        Its ``dynamics`` has ``time``, ``occupations``, ``double_occupancy``, ``current`` and each
        observable, with their errors. If it missed a target, a ``RuntimeWarning`` is issued.

    Examples
    --------
    >>> leads = [hm.Bath.lorentzian(0.2, 3.0)] * 2
    >>> result = hm.evolve(hm.hubbard(2.0), leads, 0.5, [0, 1, 2], drives=[("bias", np.sin)])
    >>> result.dynamics["current"].shape, bool(result.dynamics["current"][2, 0] > 0)
    ((3, 2), True)
    """

    def build() -> Calculation:
        problem, mu = impurity_problem(hamiltonian, bath, temperature)
        grid = checked_grid("times", times, 0.0, MOST_TIMES)
        if grid is None or grid[-1] < 1 / schema.LARGEST:
            raise InputError("times must reach beyond 0")
        with errors_in("initial"):
            density = _checked_initial(initial, problem.model)
        experiment = Experiment(
            problem=problem,
            times=grid,
            initial=density,
            drives=_checked_drives(drives, problem, grid, settings.accuracy),
            observables=_checked_observables(observables, problem.model),
        )
        return Calculation(problem=problem, settings=settings, mu=mu, experiment=experiment)

    settings = Settings(**checked_solver(solver))
    return carry_out(build, settings, comm, progress)


def _checked_initial(initial: Any, model: LocalModel) -> Operator | None:
    """Returns the density matrix at t = 0, or None for the steady state."""
    shape = () if isinstance(initial, str) else checked_array("it", initial, complex).shape
    if len(shape) < 2 or shape == (2, model.orbitals):
        return initial_state(schema.initial(initial), model.flavours)
    density = checked_operator(checked_density(initial, model), model)
    if is_odd(density):
        raise InputError("density_matrix joins states of an even and an odd number of electrons")
    if np.linalg.eigvalsh(density)[0] < -TYPED_DIGITS:
        raise InputError("density_matrix has a negative eigenvalue")
    return (density + density.conj().T) / (2 * density.trace().real)


def _checked_observables(observables: Any, model: LocalModel) -> dict[str, Operator]:
    """Returns the operators to average, by names that a result's ``dynamics`` can hold."""
    if observables is None:
        return {}
    if not isinstance(observables, Mapping):
        raise InputError('observables must be a dictionary, such as {"name": operator}')
    if len(observables) > MOST_OBSERVABLES:
        raise InputError(f"there may be at most {MOST_OBSERVABLES} observables")
    operators = {}
    for name, operator in observables.items():
        with errors_in(f"observables[{name!r}]"):
            if checked_name(name) in RESERVED or name.endswith("_error"):
                raise InputError("the result has that name already; choose another")
            operators[name] = checked_operator(operator, model)
    return operators


def _checked_drives(
    drives: Any, problem: Problem, times: RealGrid, accuracy: float
) -> tuple[Drive, ...]:
    """Returns drives of Hermitian operators and real waveforms, whose sum is that of the pairs.

    f O has the Hermitian part Re f (O + O†) / 2 + Im f i (O - O†) / 2.
    """
    if not isinstance(drives, Sequence) or not all(map(_is_pair, drives)):
        raise InputError('drives must be a list of pairs, such as [("bias", function)]')
    if len(drives) > MOST_DRIVES:
        raise InputError(f"there may be at most {MOST_DRIVES} drives, not {len(drives)}")
    found = []
    sample = np.linspace(0, times[-1], CHECKED_TIMES)
    total = np.zeros((CHECKED_TIMES, *problem.model.hamiltonian.shape), dtype=complex)
    allowed = PHASE_SHARE * accuracy / times[-1]
    for number, (target, function) in enumerate(drives):
        label = target if isinstance(target, str) else f"drive {number}"
        with errors_in(f"drives[{number}]"):
            operator, voltages = _checked_target(target, problem)
            size = np.linalg.norm(operator, 2) + np.abs(voltages).max()
            real, imaginary = _waveform(function, times, allowed / (size or 1.0)).parts
            if imaginary.peak and voltages.any():
                raise InputError("a voltage must be real")
        for factor, waveform, name in ((1, real, label), (1j, imaginary, f"{label}, imaginary")):
            term = factor * operator
            total += np.multiply.outer([waveform(time) for time in sample], term)
            if waveform.peak:
                hermitian = (term + term.conj().T) / 2
                found.append(
                    Drive(label=name, operator=hermitian, voltages=voltages, waveform=waveform)
                )
    excess = np.abs(total - total.conj().swapaxes(1, 2)).max(axis=(1, 2))
    if excess.max() > 4 * len(drives) * allowed + 1e-9 * np.abs(total).max():
        raise InputError(
            f"the sum of the drives is not Hermitian at t = {sample[excess.argmax()]:.4g}; "
            "add each one's adjoint, with the conjugate function"
        )
    return tuple(found)


def _is_pair(drive: Any) -> bool:
    return isinstance(drive, tuple | list) and len(drive) == 2


def _checked_target(target: Any, problem: Problem) -> tuple[Operator, Array]:
    """Returns the operator and the baths' voltages that a drive's function multiplies."""
    if isinstance(target, str):
        per_U = hubbard(1.0, mu=0.0, orbitals=problem.model.orbitals)
        return moved_by(schema.drive_key(target), problem, per_U)
    operator = checked_operator(target, problem.model)
    if is_odd(operator):
        raise InputError("the operator has a term with an odd number of fermion operators")
    return operator, np.zeros(len(problem.reservoirs))


def _waveform(function: Any, times: RealGrid, tolerance: float) -> Piecewise:
    """Returns the complex pieces of a user's function or number. Its own exceptions pass."""

    def value_at(time: float) -> complex:
        value = function(time) if callable(function) else function
        if isinstance(value, np.ndarray | np.bool_) and value.size == 1:
            value = value.item()
        if not isinstance(value, Number) or not abs(value) <= schema.LARGEST:  # type: ignore
            raise InputError(
                f"needs a function that returns one finite number, up to {schema.LARGEST:g}; "
                f"at t = {time:g} it gives {value!r:.60}"
            )
        return complex(value)  # type: ignore[call-overload]

    if callable(function):
        return approximated(value_at, times, tolerance)
    return Piecewise.through(np.zeros(1), np.array([value_at(0.0)]))
