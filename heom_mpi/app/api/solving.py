"""Solve an impurity, or run a config, from Python."""

import json
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from heom_mpi.accuracy.approximation import Approximation
from heom_mpi.accuracy.given_data import require_own_temperature
from heom_mpi.accuracy.transient import Transient
from heom_mpi.app.api.checked_input import (
    MOST_FREQUENCIES,
    MOST_TIMES,
    checked_array,
    checked_grid,
    checked_pairs,
    warn,
    warn_of_problems,
)
from heom_mpi.app.api.user_bath import Bath
from heom_mpi.app.driver import calculate
from heom_mpi.errors import InputError, errors_in
from heom_mpi.heom.impurity.problem import Problem, Settings
from heom_mpi.heom.impurity.turning import in_best_basis
from heom_mpi.heom.solve.session import with_solver
from heom_mpi.heom.solve.solver import ImpuritySolver
from heom_mpi.io.config import baths, schema
from heom_mpi.io.config.calculation import (
    QUANTITY_ACCURACY,
    Calculation,
    calculation_of,
    require_resolvable,
)
from heom_mpi.io.config.consistency import MOST_BATHS, checked_solver
from heom_mpi.io.config.tables import Config
from heom_mpi.parallel.tasks import Value
from heom_mpi.physics.model.local import LocalModel
from heom_mpi.results.result import Result

ProgressCallback = Callable[[dict[str, float]], None]


def solve_impurity(
    hamiltonian: ArrayLike,
    bath: Bath | Sequence[Bath],
    temperature: float,
    *,
    omega: ArrayLike | None = None,
    correlations: Mapping[str, tuple[ArrayLike, ArrayLike]] | None = None,
    times: ArrayLike | None = None,
    quantities: Sequence[str] = (),
    response_accuracy: float = QUANTITY_ACCURACY,
    start: Result | None = None,
    comm: Any = None,
    progress: ProgressCallback | None = None,
    **solver: Any,
) -> Result:
    """Solve one impurity in one or several baths.

    Parameters
    ----------
    hamiltonian : array_like
        A Hermitian matrix that includes -mu N, from ``hubbard`` or built from ``operators``.
    bath : Bath or list of Bath
        Several baths may differ in mu, temperature, voltage and orbitals; see ``Bath.at``.
    temperature : float
        That of every bath that has none of its own.
    omega : array_like, optional
        The ascending real frequencies to report, in place of the adaptive grid.
    correlations : dict, optional
        ``{name: (A, B)}``: pairs of local operators, whose functions go to ``Result.response``.
    times : array_like, optional
        Ascending times at which to give these functions too, from 0 on.
    quantities : list of str, optional
        Any of "conductance", "thermopower", "noise" and "heat_current", for two baths or more, and
        of "local_susceptibility" and "nmr_rate". They join the observables.
    response_accuracy : float, optional
        The relative error of those quantities, for which the run refines.
    start : Result, optional
        An earlier result of this function, also a loaded one, from whose hierarchy and modes a
        loop goes on. If its problem or its keys differ too much, the call starts from nothing.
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
        If it missed a target, it is marked so and a ``RuntimeWarning`` is issued.

    Examples
    --------
    >>> up, down = hm.operators()[:, 0]
    >>> spin_x = up.T @ down + down.T @ up
    >>> bath, pairs = hm.Bath.lorentzian(0.3, 3.0), {"x": (spin_x, spin_x)}
    >>> result = hm.solve_impurity(hm.hubbard(2.0), bath, 0.5, correlations=pairs)
    >>> print(f"{result.observables['filling']:.3f}", result.response["x"]["static"].real > 0)
    1.000 True
    """

    def build() -> Calculation:
        problem, mu = impurity_problem(hamiltonian, bath, temperature)
        with errors_in("response_accuracy"):
            bound = schema.parser_of("response", "accuracy")(response_accuracy)
        return Calculation(
            problem=in_best_basis(problem, settings.accuracy),
            settings=settings,
            mu=mu,
            pairs=checked_pairs({} if correlations is None else correlations, problem.model),
            times=checked_grid("times", times, 0.0, MOST_TIMES),
            omega=checked_grid("omega", omega, -schema.LARGEST, MOST_FREQUENCIES),
            quantities=_checked_quantities(quantities),
            quantity_accuracy=bound,
            start=_restart_of(start),
        )

    settings = Settings(**checked_solver(solver))
    return carry_out(build, settings, comm, progress)


def run(
    config: str | PathLike[str] | Mapping[str, Any],
    *,
    comm: Any = None,
    progress: ProgressCallback | None = None,
) -> Result:
    """Run a config, for one impurity or a lattice, and write nothing.

    Parameters
    ----------
    config : str, path or dict
        A TOML file, or a dictionary of its tables.
    comm : mpi4py.MPI.Comm, optional
        The ranks that share the work. All must make the call, and all get the result or the same
        exception. Without it, each process works alone.
    progress : callable, optional
        Gets each row of the history as a dictionary, on rank 0.

    Returns
    -------
    Result
        If it missed a target, it is marked so and a ``RuntimeWarning`` is issued.

    Examples
    --------
    >>> result = hm.run({"model": {"U": 4.0, "temperature": 0.4}, "lattice": {"kind": "bethe"}})
    >>> print(f"{result.observables['double_occupancy'][0]:.2f}")
    0.05
    """
    if isinstance(config, Mapping):
        checked = Config.of(config, "config", Path())
    elif isinstance(config, str | PathLike):
        with errors_in("config"):
            path = Path(schema.text(config))
        checked = Config.read(path)
    else:
        raise InputError(
            f"config must be a file's name or a dictionary, not {type(config).__name__}"
        )
    result = carry_out(lambda: calculation_of(checked, warn), checked.settings, comm, progress)
    result.details["config"] = json.dumps(checked.tables)
    return result


def impurity_problem(
    hamiltonian: ArrayLike, bath: Bath | Sequence[Bath], temperature: float
) -> tuple[Problem, float]:
    """Returns the checked problem that a user's arguments describe, and the mu of its levels."""
    model = LocalModel.checked(checked_array("hamiltonian", hamiltonian, complex))
    common = schema.parse_table("model", {"temperature": temperature})["temperature"]
    given = list(bath) if isinstance(bath, Sequence) else [bath]
    if not given or not all(isinstance(one, Bath) for one in given):
        raise InputError("bath must be a Bath, or a list of them")
    if len(given) > MOST_BATHS:
        raise InputError(f"there may be at most {MOST_BATHS} baths, not {len(given)}")
    reservoirs = tuple(one._reservoir(model.flavours, common) for one in given)
    own_mu = -float(model.levels.diagonal().real.mean())
    problem, mu = baths.problem_of(model, own_mu, reservoirs, warn)
    require_resolvable(problem.temperature, problem.reach)
    require_own_temperature(problem)
    return problem, mu


def _checked_quantities(names: Sequence[str] | None) -> tuple[str, ...]:
    """Returns the names of a dot's derived quantities, of which there may be none."""
    if names is None or (isinstance(names, list | tuple) and not names):
        return ()
    with errors_in("quantities"):
        return tuple(schema.several(schema.choice(*schema.DOT_QUANTITIES))(names))


def _restart_of(start: Result | None) -> dict[str, Any]:
    """Returns the group ``/restart`` of a user's ``start``, or an empty one without a start."""
    if start is None:
        return {}
    if not isinstance(start, Result):
        raise InputError(
            f"start must be a Result, not {type(start).__name__}; read a file with load"
        )
    if "restart" not in start.details:
        warn("start has no effect: only solve_impurity leaves its hierarchy in a result")
    return dict(start.details.get("restart", {}))


def on_ranks(comm: Any, settings: Settings, work: Callable[[ImpuritySolver], Value]) -> Value:
    """Returns on all ranks of a user's ``comm`` the value of ``work``, which runs on rank 0."""

    def after_warning(solver: ImpuritySolver) -> Value:
        if solver.backend.failure:
            warn(f"{solver.backend.failure}, so SciPy's Krylov solvers are used")
        return work(solver)

    if comm is not None and not hasattr(comm, "Split"):
        raise InputError(f"comm must be a communicator of mpi4py, not {type(comm).__name__}")
    return with_solver(comm, settings, after_warning)


def carry_out(
    build: Callable[[], Calculation],
    settings: Settings,
    comm: Any,
    progress: ProgressCallback | None,
) -> Result:
    """Returns the result of the calculation that rank 0 builds, and warns of missed targets."""

    def observe(latest: Approximation | Transient) -> None:
        if progress is not None:
            for step in latest.latest_steps:
                progress(dict(vars(step)))

    if progress is not None and not callable(progress):
        raise InputError(f"progress must be a function, not {type(progress).__name__}")
    result = on_ranks(comm, settings, lambda solver: calculate(solver, build(), observe))
    if comm is None or comm.rank == 0:
        warn_of_problems(result.problems, stacklevel=3)
    return result
