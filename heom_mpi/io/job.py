"""From a config to the calculation that it describes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from heom_mpi._types import Array, ArrayFunction
from heom_mpi.analysis.response import Pairs, susceptibility_operator
from heom_mpi.analysis.result import Result
from heom_mpi.bath.table import PiecewiseLinear
from heom_mpi.dmft.lattice_map import LatticeMap
from heom_mpi.dmft.loop import LoopSettings
from heom_mpi.dmft.setup import LatticeProblem
from heom_mpi.dmft.start import Start, named_start
from heom_mpi.errors import InputError
from heom_mpi.impurity.filling import atomic_shift
from heom_mpi.impurity.problem import Problem, Settings
from heom_mpi.io import archive, baths, schema
from heom_mpi.io.config import Config, blaming
from heom_mpi.io.spectra import Notify, read_band
from heom_mpi.io.wannier import read_hr
from heom_mpi.lattice import analytic
from heom_mpi.lattice.base import Band
from heom_mpi.lattice.tight_binding import TightBinding
from heom_mpi.model.local import LocalModel, hubbard, symmetric_mu

BANDS = {
    "bethe": analytic.Bethe,
    "hypercubic": analytic.Hypercubic,
    "square": analytic.Square,
    "cubic": analytic.Cubic,
}
COLDEST = 1e-7  # of the largest energy: below it the fit has no points left near the Fermi level


@dataclass(frozen=True, eq=False)
class ImpurityJob:
    problem: Problem
    mu: float
    filling: float | None = None


@dataclass(frozen=True, eq=False)
class LatticeJob:
    """``start`` is read only when needed, since a resumed run may have lost that file."""

    setup: LatticeProblem
    start: Callable[[], Start]
    loop: LoopSettings
    order: str


@dataclass(frozen=True, eq=False)
class Job:
    physics: ImpurityJob | LatticeJob
    settings: Settings
    pairs: Pairs
    times: Array | None = None
    omega: Array | None = None


def job_of(config: Config, notify: Notify) -> Job:
    if "sweep" in config.raw:
        raise InputError(f"{config.name}: has a [sweep] table; run it with heom-mpi sweep")
    tables = config.tables
    settings, response = config.settings, tables["response"]
    with blaming(config.name):
        if "lattice" in tables:
            physics: ImpurityJob | LatticeJob = _lattice_job(config, settings, notify)
        else:
            physics = _impurity_job(config, notify)
    names, orbitals = response.get("susceptibilities", ()), tables["model"]["orbitals"]
    pairs = {name: (susceptibility_operator(name, orbitals),) * 2 for name in names}
    steps = response.get("time_steps", 200)
    times = np.linspace(0, response["max_time"], steps + 1) if "max_time" in response else None
    return Job(physics, settings, pairs, times)


def _model(table: dict[str, Any], centers: Array) -> tuple[LocalModel, float]:
    """The site and its mu, which by default is the symmetric value above the bands' center."""
    orbitals = table["orbitals"]
    mu = table.get("mu", symmetric_mu(table["U"], orbitals, table["J"]) + centers.mean())
    levels = centers + table.get("crystal_field", 0.0)
    keys = {key: table[key] for key in ("field", "orbitals", "J", "interaction")}
    return LocalModel.checked(hubbard(table["U"], mu=mu, crystal_field=levels, **keys)), float(mu)


def require_resolvable(temperature: float, reach: float) -> None:
    if temperature < COLDEST * reach:
        raise InputError(
            f"the temperature {temperature:g} is too low for energies of up to {reach:g}; "
            f"their ratio must be above {COLDEST:g}"
        )


def _impurity_job(config: Config, notify: Notify) -> ImpurityJob:
    table = config.tables["model"]
    model, mu = _model(table, np.zeros(table["orbitals"]))
    reservoirs = []
    for bath in config.tables["bath"]:
        with blaming("bath.file" if "file" in bath else "bath"):
            shapes = baths.shapes_of(bath, config.folder, notify)
            temperature = bath.get("temperature", table["temperature"])
            reservoirs.append(
                baths.reservoir(shapes, model.flavours, temperature, bath.get("mu", 0.0))
            )
    problem = Problem(model, tuple(reservoirs))
    with blaming("model.temperature"):
        require_resolvable(problem.temperature, problem.reach)
    return ImpurityJob(problem, mu, table.get("filling"))


def _bands(config: Config, notify: Notify) -> tuple[tuple[Band, ...], TightBinding | None]:
    """One band per orbital, and the hoppings if they come from a sum over a k-grid."""
    lattice, model = config.tables["lattice"], config.tables["model"]
    if lattice["kind"] in BANDS:
        return (BANDS[lattice["kind"]](lattice["t"]),) * model["orbitals"], None
    path = config.path(lattice["file"])
    with blaming("lattice.file"):
        if lattice["kind"] == "dos":
            return (read_band(path, baths.table_options(lattice), notify),) * model[
                "orbitals"
            ], None
        hoppings = read_hr(path)
        with blaming(str(path)):
            if hoppings.orbitals != model["orbitals"]:
                raise InputError(
                    f"has {hoppings.orbitals} orbital(s), but model.orbitals is {model['orbitals']}"
                )
            if hoppings.mixes_orbitals and np.ptp(model.get("crystal_field", [0])):
                raise InputError(
                    "hopping mixes its orbitals, so model.crystal_field cannot split them"
                )
            return hoppings.bands(), hoppings


def _lattice_job(config: Config, settings: Settings, notify: Notify) -> LatticeJob:
    table, loop, order = (
        config.tables["model"],
        config.tables["dmft"],
        config.tables["lattice"]["order"],
    )
    bands, hoppings = _bands(config, notify)
    lattice = LatticeMap(bands, neel=order == "neel", hoppings=hoppings)
    if lattice.neel and not lattice.is_bipartite:
        raise InputError(
            'lattice.order: "neel" needs a density of states that is symmetric about its center'
        )
    model, mu = _model(table, lattice.centers[: table["orbitals"]])
    temperature, filling = table["temperature"], table.get("filling")
    with blaming("model.temperature"):
        require_resolvable(temperature, model.excitation_range + lattice.half_width)
    searched = filling is not None and not (filling == model.orbitals and lattice.is_bipartite)
    shift = atomic_shift(model, filling, temperature, lattice.energy).position if searched else 0.0
    setup = LatticeProblem(model, mu, lattice, temperature, settings.accuracy, filling, shift)
    with blaming("model"):
        setup.require_workable()
    mu += shift

    def start() -> Start:
        if loop["start"] in schema.NAMED_STARTS:
            site = model.with_mu_raised(mu - setup.mu)
            return Start(
                named_start(loop["start"], site, lattice, temperature, order != "paramagnetic"), mu
            )
        with blaming("dmft.start"):
            path = config.path(loop["start"])
            if not path.exists():
                raise InputError(
                    f"{path} does not exist; "
                    f"{schema.suggestion(loop['start'], schema.NAMED_STARTS)}"
                )
            return _start_from(archive.load(path), setup, order, mu)

    tolerance = loop.get("tolerance", settings.accuracy / 2)
    return LatticeJob(setup, start, LoopSettings(tolerance, loop["max_iterations"]), order)


def _start_from(earlier: Result, setup: LatticeProblem, order: str, mu: float) -> Start:
    """The earlier bath, its mu if that is searched, and a rung that keeps its branch."""
    gamma = -np.diagonal(earlier.Delta, axis1=2, axis2=3).imag
    if gamma.shape[2] != setup.model.orbitals:
        raise InputError(
            f"the earlier result has {gamma.shape[2]} orbital(s), not {setup.model.orbitals}"
        )
    if order == "paramagnetic":
        gamma = np.array([gamma.mean(axis=0)] * 2)
    table = PiecewiseLinear(earlier.omega, np.maximum(np.hstack(list(gamma)), 0)).thinned(1200)[0]
    seed: ArrayFunction | None = None
    if order != "paramagnetic" and abs(earlier.observables["magnetization"]) < 0.05:
        seed = named_start("metal", setup.model, setup.lattice, setup.temperature, ordered=True)

    def delta(z: Array) -> Array:
        found = table.hilbert(z) / np.pi
        return found if seed is None else (found + seed(z)) / 2

    start = Start(delta, mu, earlier.details.get("hierarchy", {}).get("cap", 0.0) - 2)
    if setup.filling is not None and abs(earlier.observables["filling"] - setup.filling) < 0.2:
        half_filled = setup.filling == setup.model.orbitals and setup.lattice.is_bipartite
        return start if half_filled else replace(start, mu=earlier.observables["mu"])
    return start
