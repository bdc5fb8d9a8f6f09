"""The functions and classes that ``heom_mpi`` exports."""

import json
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from heom_mpi._types import Array
from heom_mpi.accuracy.outcome import Outcome
from heom_mpi.analysis.response import Pairs
from heom_mpi.analysis.result import Result
from heom_mpi.bath.shapes import Hybridization, Tabulated
from heom_mpi.calculation import calculate
from heom_mpi.errors import InputError
from heom_mpi.hierarchy.superoperators import is_odd
from heom_mpi.impurity.problem import Problem, Settings
from heom_mpi.impurity.session import Session
from heom_mpi.io import baths, schema
from heom_mpi.io.archive import load, save
from heom_mpi.io.config import Config, blaming, checked_bath, checked_solver
from heom_mpi.io.job import ImpurityJob, Job, job_of, require_resolvable
from heom_mpi.io.spectra import positive_table
from heom_mpi.model import fock
from heom_mpi.model.local import LocalModel, hubbard, operators

__all__ = ["Bath", "Result", "hubbard", "load", "operators", "run", "save", "solve_impurity"]

Progress = Callable[[dict[str, float]], None]


@dataclass(frozen=True, eq=False)
class Bath:
    """A reservoir, described by Gamma(w) = -Im Delta(w). Build one with the class methods.

    A number couples to every spin and orbital alike, a matrix of the orbitals' size to both spins,
    and one of twice that size to the spin-orbitals, spin up first.
    """

    _shapes: list[Hybridization]
    _mu: float = 0.0
    _temperature: float | None = None

    @classmethod
    def lorentzian(cls, gamma: ArrayLike, width: ArrayLike, center: ArrayLike = 0.0) -> "Bath":
        """sum_l gamma_l width_l^2 / ((w - center_l)^2 + width_l^2), which needs no fit."""
        heights = _array("gamma", gamma, complex)
        checked = schema.parse_table("bath", {"width": width, "center": center})
        heights = heights[None] if heights.ndim in (0, 2) else heights
        return cls(
            [baths.lorentzians(heights, np.array(checked["width"]), np.array(checked["center"]))]
        )

    @classmethod
    def tabulated(cls, omega: ArrayLike, gamma: ArrayLike) -> "Bath":
        """Gamma at ascending frequencies, joined by straight lines, and zero outside them.

        ``gamma`` is indexed (frequency), (frequency, orbital, orbital) or, as
        ``-Result.Delta.imag`` is, (spin, frequency, orbital, orbital).
        """
        nodes, values = _array("omega", omega, float), _array("gamma", gamma, complex)
        if nodes.ndim != 1 or len(nodes) < 2 or not (np.diff(nodes) > 0).all():
            raise InputError("omega must be a strictly ascending list of at least two frequencies")
        values = values[:, None, None] if values.ndim == 1 else values
        blocks = list(values) if values.ndim == 4 else [values]
        if any(block.shape[:1] != nodes.shape for block in blocks):
            raise InputError(
                f"gamma has the shape {np.shape(gamma)}, but omega has {len(nodes)} points"
            )
        for block in blocks:
            baths.require_hermitian(block)
        tables = (positive_table(nodes, b, "gamma", "point {}".format, _warn) for b in blocks)
        return cls([Tabulated(table) for table in tables])

    @classmethod
    def exponents(
        cls, ck_plus: ArrayLike, vk_plus: ArrayLike, ck_minus: ArrayLike, vk_minus: ArrayLike
    ) -> "Bath":
        """C±(t) = sum_k ck exp(-vk t): the lists that QuTiP's ``FermionicBath`` takes."""
        lists = (
            _array("the exponents", part, complex)
            for part in (ck_plus, vk_plus, ck_minus, vk_minus)
        )
        return cls([baths.exponents(*map(np.ravel, lists))])

    @classmethod
    def from_config(cls, **keys: Any) -> "Bath":
        """Any bath of a config's ``[bath]`` table, such as ``file="Delta.dat"``."""
        table = checked_bath(keys)
        return cls(
            baths.shapes_of(table, Path(), _warn), table.get("mu", 0.0), table.get("temperature")
        )

    def at(self, *, mu: float = 0.0, temperature: float | None = None) -> "Bath":
        """This Gamma, filled to a chemical potential, and with a temperature of its own."""
        own = {} if temperature is None else {"temperature": temperature}
        checked = schema.parse_table("bath", {"mu": mu, **own})
        return Bath(self._shapes, checked["mu"], checked.get("temperature"))


def solve_impurity(
    hamiltonian: ArrayLike,
    bath: Bath | Sequence[Bath],
    temperature: float,
    *,
    omega: ArrayLike | None = None,
    correlations: Mapping[str, tuple[ArrayLike, ArrayLike]] | None = None,
    times: ArrayLike | None = None,
    comm: Any = None,
    progress: Progress | None = None,
    **solver: Any,
) -> Result:
    """Solve one impurity. With ``comm``, all of its ranks must call, and all get the result.

    ``hamiltonian`` is a matrix built by ``hubbard`` or from ``operators``; it includes -mu N.
    ``omega`` replaces the adaptive real grid. ``correlations`` names pairs (A, B) of local
    operators for ``Result.response``, which ``times`` also gives in time. ``progress`` gets each
    row of the history, on rank 0. Other keywords are those of a config's ``[solver]`` table.
    """

    def build() -> Job:
        model = LocalModel.checked(_array("hamiltonian", hamiltonian, complex))
        common = schema.parse_table("model", {"temperature": temperature})["temperature"]
        given = list(bath) if isinstance(bath, Sequence) else [bath]
        if not given or not all(isinstance(one, Bath) for one in given):
            raise InputError("bath must be a Bath, or a list of them")
        reservoirs = (
            baths.reservoir(b._shapes, model.flavours, b._temperature or common, b._mu)
            for b in given
        )
        problem = Problem(model, tuple(reservoirs))
        require_resolvable(problem.temperature, problem.reach)
        mu = -float(model.levels.diagonal().real.mean())
        grids = (_ascending("times", times, 0.0), _ascending("omega", omega, -np.inf))
        return Job(ImpurityJob(problem, mu), settings, _pairs(correlations or {}, model), *grids)

    settings = Settings(**checked_solver(solver))
    return _carry_out(build, settings, comm, progress)


def run(
    config: str | PathLike[str] | Mapping[str, Any],
    *,
    comm: Any = None,
    progress: Progress | None = None,
) -> Result:
    """Run a config, given as a file or as a dictionary of its tables, and write nothing.

    ``comm`` and ``progress`` are as in ``solve_impurity``.
    """
    is_file = not isinstance(config, Mapping)
    checked = Config.read(Path(config)) if is_file else Config.of(config, "config", Path())  # type: ignore[arg-type]
    result = _carry_out(lambda: job_of(checked, _warn), checked.settings, comm, progress)
    result.details["config"] = json.dumps(checked.tables)
    return result


def _carry_out(
    build: Callable[[], Job], settings: Settings, comm: Any, progress: Progress | None
) -> Result:
    def observe(outcome: Outcome) -> None:
        if progress is not None:
            progress(dict(vars(outcome.history[-1])))

    result = Session(comm).run(settings, lambda solver: calculate(solver, build(), observe))
    if result.problems and (comm is None or comm.rank == 0):
        warnings.warn(f"not converged: {'; '.join(result.problems)}", RuntimeWarning, stacklevel=3)
    return result


def _warn(message: str) -> None:
    warnings.warn(message, UserWarning, stacklevel=2)


def _array(name: str, values: Any, kind: type) -> Array:
    try:
        array: Array = np.array(values, dtype=kind)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers") from None
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity")
    return array


def _ascending(name: str, values: ArrayLike | None, lowest: float) -> Array | None:
    if values is None:
        return None
    array = _array(name, values, float)
    if array.ndim != 1 or not len(array) or (np.diff(array) <= 0).any() or array[0] < lowest:
        raise InputError(f"{name} must be a strictly ascending list, none of it below {lowest:g}")
    return array


def _pairs(correlations: Mapping[str, tuple[ArrayLike, ArrayLike]], model: LocalModel) -> Pairs:
    pairs, parity = {}, fock.parities(model.flavours)
    for name, pair in correlations.items():
        with blaming(f"correlations[{name!r}]"):
            both = _array("the pair", pair, complex)
            if (
                both.shape != (2, *model.hamiltonian.shape)
                or not name
                or name == "."
                or "/" in name
            ):
                raise InputError(
                    "needs two matrices of the Hamiltonian's size, and a name without /"
                )
            odd = is_odd(np.abs(both).sum(axis=0))
            if odd and both[:, parity[:, None] == parity].any():
                raise InputError("both operators must be even, or both odd, in the fermions")
        pairs[name] = (both[0], both[1])
    return pairs
