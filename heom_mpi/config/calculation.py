"""From a config to the calculation that it describes."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from heom_mpi import compiled
from heom_mpi._types import Array, ArrayFunction, Points, RealGrid
from heom_mpi.accuracy.given_data import require_own_temperature
from heom_mpi.analysis.crystal import Crystal
from heom_mpi.analysis.response import Pairs, susceptibility_operator
from heom_mpi.analysis.result import Result, among_flavours
from heom_mpi.bath.lorentzians import adjoint, spectral_part
from heom_mpi.bath.piecewise import PiecewiseLinear
from heom_mpi.config import baths, schema
from heom_mpi.config.lattices import lattice_map
from heom_mpi.config.tables import Config
from heom_mpi.dmft.lattice_map import LatticeMap
from heom_mpi.dmft.lattice_problem import LatticeProblem, Shell
from heom_mpi.dmft.loop import LoopSettings
from heom_mpi.dmft.start import Start, named_start
from heom_mpi.errors import InputError, errors_in
from heom_mpi.formats.spectrum_table import Notify
from heom_mpi.impurity.problem import Problem, Settings
from heom_mpi.model.local import LocalModel, hubbard, symmetric_mu
from heom_mpi.solve.filling import atomic_shift
from heom_mpi.storage import archive

COLDEST = 1e-7  # of the largest energy: below it the fit has no points left near the Fermi level
# A start from an earlier result. More nodes keep finer structure, which the smoothing then removes.
START_NODES = 1200
UNORDERED = 0.05  # a smaller magnetization gets a seed, or the order would take long to grow
SIMILAR_FILLING = 0.2  # within this, its mu is a better guess than the atom's


@dataclass(frozen=True, eq=False, kw_only=True)
class Calculation:
    """One impurity, whose model is at ``mu``; or a lattice, with its ``loop`` and ``order``.

    ``pairs`` and ``times`` ask for response functions, and ``omega`` for the user's own grid.
    """

    problem: Problem | LatticeProblem
    settings: Settings
    mu: float = 0.0
    filling: float | None = None
    loop: LoopSettings | None = None
    order: str = "paramagnetic"
    crystal: Crystal | None = None
    pairs: Pairs = field(default_factory=dict)
    times: RealGrid | None = None
    omega: RealGrid | None = None


def calculation_of(config: Config, notify: Notify) -> Calculation:
    if "sweep" in config.raw:
        raise InputError(f"{config.name}: has a [sweep] table; run it with heom-mpi sweep")
    tables, response = config.tables, config.tables["response"]
    with errors_in(config.name):
        calculation = (_lattice if "lattice" in tables else _impurity)(config, notify)
    if "temperature" in config.raw["model"]:
        _ask_if_kelvin(calculation.problem, notify)
    names, orbitals = response.get("susceptibilities", ()), tables["model"]["orbitals"]
    if orbitals > 1 and not (
        compiled.is_built() or {"truncation", "cap", "level"} & {*tables["solver"]}
    ):
        notify(f"selection would be far faster, but {compiled.MISSING}")
    pairs = {name: (susceptibility_operator(name, orbitals),) * 2 for name in names}
    steps = response.get("time_steps", 200)
    times = np.linspace(0, response["max_time"], steps + 1) if "max_time" in response else None
    return replace(calculation, pairs=pairs, times=times)


def _ask_if_kelvin(problem: Problem | LatticeProblem, notify: Notify) -> None:
    if problem.temperature > 2 * problem.reach:
        notify(
            f"the temperature {problem.temperature:g} is far above every energy, which reach "
            f"{problem.reach:.3g}. Is it in kelvin? Then write model.kelvin, with energies in eV"
        )


def _model(table: dict[str, Any], lattice: LatticeMap | None = None) -> tuple[LocalModel, float]:
    """The site and its mu, which by default is the symmetric value above the bands' center."""
    orbitals = table["orbitals"]
    levels = np.zeros((2 * orbitals, 2 * orbitals)) if lattice is None else lattice.levels
    center = levels.diagonal().real.mean()
    mu = table.get("mu", symmetric_mu(table["U"], orbitals, table["J"]) + center)
    fields = np.diag(np.tile(table.get("crystal_field", np.zeros(orbitals)), 2))
    if lattice is not None and lattice.basis is not None:
        fields = adjoint(lattice.basis) @ fields @ lattice.basis
        fields = lattice.frame.matrices(lattice.frame.columns(fields[None]))[0]
    keys = {key: table[key] for key in ("field", "orbitals", "J", "interaction")}
    site = LocalModel(hubbard(table["U"], mu=mu, **keys)).shifted(levels + fields)
    return LocalModel.checked(site.hamiltonian), float(mu)


def require_resolvable(temperature: float, reach: float) -> None:
    if temperature < COLDEST * reach:
        raise InputError(
            f"the temperature {temperature:g} is too low for energies of up to {reach:g}; "
            f"their ratio must be above {COLDEST:g}"
        )


def _impurity(config: Config, notify: Notify) -> Calculation:
    table = config.tables["model"]
    model, mu = _model(table)
    reservoirs = []
    for bath in config.tables["bath"]:
        with errors_in("bath.file" if "file" in bath else "bath"):
            shapes = baths.shapes_of(bath, config.folder, notify, table["temperature"])
            temperature = bath.get("temperature", table["temperature"])
            reservoirs.append(
                baths.reservoir(shapes, model.flavours, temperature, bath.get("mu", 0.0))
            )
    problem = Problem(baths.with_levels_of(model, reservoirs, notify), tuple(reservoirs))
    with errors_in("model.temperature"):
        require_resolvable(problem.temperature, problem.reach)
        require_own_temperature(problem)
    return Calculation(
        problem=problem, settings=config.settings, mu=mu, filling=table.get("filling")
    )


def _lattice(config: Config, notify: Notify) -> Calculation:
    table, loop, settings = config.tables["model"], config.tables["dmft"], config.settings
    order = config.tables["lattice"]["order"]
    lattice, crystal = lattice_map(config, notify)
    model, mu = _model(table, lattice)
    temperature, filling = table["temperature"], table.get("filling")
    with errors_in("model.temperature"):
        require_resolvable(temperature, model.excitation_range + lattice.half_width)
    searched = filling is not None and not (filling == model.orbitals and lattice.is_bipartite)
    shift = (
        atomic_shift(model, filling, temperature, lattice.energy_scale).position
        if searched
        else 0.0
    )
    setup = LatticeProblem(
        shells=(Shell.alone(model),),
        mu=mu,
        lattice=lattice,
        temperature=temperature,
        accuracy=settings.accuracy,
        filling=filling,
        expected_shift=shift,
    )
    with errors_in("model"):
        setup.require_workable()
    mu += shift

    def start() -> Start:
        if loop["start"] in schema.NAMED_STARTS:
            site = model.with_mu_raised(mu - setup.mu)
            delta = named_start(loop["start"], site, lattice, temperature, order != "paramagnetic")
            return Start(delta=delta, mu=mu)
        with errors_in("dmft.start"):
            path = config.path(loop["start"])
            if not path.exists():
                raise InputError(
                    f"{path} does not exist; "
                    f"{schema.suggestion(loop['start'], schema.NAMED_STARTS)}"
                )
            return _start_from(archive.load(path), setup, order, mu)

    tolerance = loop.get("tolerance", settings.accuracy / 2)
    keys = LoopSettings(start=start, tolerance=tolerance, max_iterations=loop["max_iterations"])
    return Calculation(problem=setup, settings=settings, loop=keys, order=order, crystal=crystal)


def _start_from(earlier: Result, setup: LatticeProblem, order: str, mu: float) -> Start:
    """The earlier bath, its mu if that is searched, and a rung that keeps its branch."""
    model = setup.shells[0].model
    if (orbitals := earlier.Delta.shape[-1]) != model.orbitals:
        raise InputError(f"the earlier result has {orbitals} orbital(s), not {model.orbitals}")
    frame, basis = setup.lattice.frame, setup.lattice.basis
    gamma = spectral_part(among_flavours(earlier, "Delta"))
    if order == "paramagnetic" and "spin_mixing" not in earlier.details:
        gamma = (gamma + np.roll(gamma, (orbitals, orbitals), axis=(1, 2))) / 2
    gamma = gamma if basis is None else adjoint(basis) @ gamma @ basis
    table = PiecewiseLinear(earlier.omega, np.maximum(frame.columns(gamma).real, 0))
    table = table.thinned(START_NODES)[0]
    seed: ArrayFunction | None = None
    if order != "paramagnetic" and abs(earlier.observables["magnetization"]) < UNORDERED:
        seed = named_start("metal", model, setup.lattice, setup.temperature, ordered=True)

    def delta(z: Points) -> Array:
        found = frame.matrices(table.hilbert(z) / np.pi)
        return found if seed is None else (found + seed(z)) / 2

    start = Start(delta=delta, mu=mu, hierarchy=earlier.details.get("hierarchy", {}))
    if (
        setup.filling is not None
        and abs(earlier.observables["filling"] - setup.filling) < SIMILAR_FILLING
    ):
        half_filled = setup.filling == model.orbitals and setup.lattice.is_bipartite
        return start if half_filled else replace(start, mu=earlier.observables["mu"])
    return start
