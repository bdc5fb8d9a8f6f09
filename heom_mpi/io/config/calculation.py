"""From a config to the calculation that it describes."""

import json
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from heom_mpi._types import RealGrid
from heom_mpi.accuracy.dot_response import require_leads_for
from heom_mpi.accuracy.given_data import require_own_temperature
from heom_mpi.dmft.anderson_map import PeriodicAndersonMap
from heom_mpi.dmft.lattice_map import LatticeMap
from heom_mpi.dmft.lattice_problem import LatticeProblem, Shell
from heom_mpi.dmft.loop import LoopSettings
from heom_mpi.dmft.one_site import with_charge_order, with_first_mu
from heom_mpi.dmft.potentials import Potentials
from heom_mpi.dmft.susceptibility.request import Request
from heom_mpi.errors import InputError, errors_in
from heom_mpi.heom.dynamics.experiment import Experiment
from heom_mpi.heom.impurity.problem import Problem, Settings
from heom_mpi.heom.impurity.turning import in_best_basis
from heom_mpi.heom.response.operators import Pairs, require_reachable, susceptibility_operator
from heom_mpi.io.config import baths
from heom_mpi.io.config.cells import asks_for_cell, cell_problem
from heom_mpi.io.config.dynamics import experiment_of
from heom_mpi.io.config.lattices import lattice_map, site_model
from heom_mpi.io.config.schema import LOCAL_QUANTITIES
from heom_mpi.io.config.starts import start_of
from heom_mpi.io.config.susceptibilities import request_of
from heom_mpi.io.config.tables import Config, loop_tolerance
from heom_mpi.io.formats.notices import Notify
from heom_mpi.linalg import compiled
from heom_mpi.physics.lattice.site import UnlikeSites
from heom_mpi.physics.model.local import LocalModel, hubbard, symmetric_mu
from heom_mpi.physics.model.spin_orbit import t2g_spin_orbit
from heom_mpi.results.conductivity import conduction
from heom_mpi.results.crystal import Crystal

# Of the largest energy. Below it the fit has no points left near the Fermi level, and a small term
# of the Hamiltonian would pass for rounding.
COLDEST = 1e-7
QUANTITY_ACCURACY = 0.05  # the default of response.accuracy


@dataclass(frozen=True, eq=False, kw_only=True)
class Calculation:
    """All that a config or a call asks for.

    ``problem`` is one impurity or a lattice, and ``settings`` are the solver's. An impurity's model
    is at ``mu``, which moves if a ``filling`` is given. A lattice has the settings of its ``loop``,
    a magnetic ``order``, and a ``crystal`` if it is given by hoppings. ``pairs`` of operators and
    ``times`` ask for response functions, and ``omega`` for the user's own grid. The derived
    ``quantities`` are wanted to a relative ``quantity_accuracy``. ``config`` is the JSON text that
    a result holds. An ``experiment`` asks for the dynamics of one impurity. With a ``start``,
    which is an earlier result's ``/restart`` or empty, the result gets that group too.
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
    quantities: tuple[str, ...] = ()
    quantity_accuracy: float = QUANTITY_ACCURACY
    susceptibilities: Request | None = None  # those of a lattice, at any wave vectors
    omega: RealGrid | None = None
    experiment: Experiment | None = None
    start: dict[str, Any] | None = None
    config: str = "{}"  # as a result holds it

    def __post_init__(self) -> None:
        for name, (key, _) in self.bounds.items():
            if name in conduction.QUANTITIES and (self.loop or name not in self.quantities):
                with errors_in(key if key == "resistivity_accuracy" else "response.quantities"):
                    conduction.require_quantity(name, self.problem, self.order, self.crystal)
        if self.of_leads and isinstance(self.problem, Problem):
            with errors_in("response.quantities"):
                require_leads_for(self.of_leads, self.problem)
        if self.times is not None:
            problem = self.problem
            scaled = problem.lattice if isinstance(problem, LatticeProblem) else problem
            require_reachable(self.times[-1], scaled.energy_scale)

    @property
    def of_leads(self) -> tuple[str, ...]:
        """Returns those of one impurity's quantities that belong to the currents of its leads."""
        return tuple(name for name in self.quantities if name not in LOCAL_QUANTITIES)

    @property
    def wants_spectra(self) -> bool:
        """Returns whether G is to be solved. Beside dynamics, something has to ask for it."""
        return not self.experiment or bool(
            self.pairs or self.bounds or self.settings.spectrum_accuracy
        )

    @property
    def bounds(self) -> dict[str, tuple[str, float]]:
        """Returns for each quantity the key that bounds its relative error, and that bound."""
        names = (*self.quantities, *(self.susceptibilities.names if self.susceptibilities else ()))
        bounds = dict.fromkeys(names, ("response.accuracy", self.quantity_accuracy))
        if self.settings.resistivity_accuracy:
            bounds["resistivity"] = ("resistivity_accuracy", self.settings.resistivity_accuracy)
        return bounds


def calculation_of(config: Config, notify: Notify) -> Calculation:
    """Returns the calculation of a config, after reading and checking the files that it names."""
    if "sweep" in config.raw:
        raise InputError(f"{config.name}: has a [sweep] table; run it with heom-mpi sweep")
    tables = config.tables
    response = tables["response"]
    with errors_in(config.name):
        calculation = _lattice(config, notify) if "lattice" in tables else _impurity(config, notify)
    if "temperature" in config.raw["model"]:
        _ask_if_kelvin(calculation.problem, notify)
    problem = calculation.problem
    model = problem.shells[0].model if isinstance(problem, LatticeProblem) else problem.model
    orbitals = model.orbitals
    is_truncation_given = any(key in tables["solver"] for key in ("truncation", "cap", "level"))
    if orbitals > 1 and not (compiled.is_built() or is_truncation_given or "dynamics" in tables):
        notify(f"selection would be far faster, but {compiled.MISSING}")
    names = response.get("susceptibilities", ())
    pairs = {name: (susceptibility_operator(name, orbitals),) * 2 for name in names}
    steps = response.get("time_steps", 200)
    times = np.linspace(0, response["max_time"], steps + 1) if "max_time" in response else None
    return replace(
        calculation,
        pairs=pairs,
        times=times,
        quantities=tuple(response.get("quantities", ())),
        quantity_accuracy=response.get("accuracy", QUANTITY_ACCURACY),
        config=json.dumps(tables),
    )


def _ask_if_kelvin(problem: Problem | LatticeProblem, notify: Notify) -> None:
    """Tells the user if the temperature is so far above every energy that it may be in kelvin."""
    if problem.temperature > 2 * problem.reach:
        notify(
            f"the temperature {problem.temperature:g} is far above every energy, which reach "
            f"{problem.reach:.3g}. Is it in kelvin? Then write model.kelvin, with energies in eV"
        )


def _model(table: dict[str, Any], lattice: LatticeMap | None = None) -> tuple[LocalModel, float]:
    """Returns the site's model and its mu; by default, the symmetric mu above the bands' center."""
    site = site_model(table)
    orbitals = site.orbitals
    levels = np.zeros((2 * orbitals, 2 * orbitals)) if lattice is None else lattice.levels
    center = levels.diagonal().real.mean()
    mu = table.get("mu", symmetric_mu(site.U, orbitals, site.J, table.get("U_between")) + center)
    fields = np.diag(np.tile(site.crystal_field, 2))
    if lattice is None and table.get("spin_orbit"):
        fields = fields + t2g_spin_orbit(table["spin_orbit"])  # a lattice has it in its levels
    keys = ("field", "orbitals", "J", "interaction", "hopping", "U_between")
    hamiltonian = hubbard(site.U, mu=mu, **{key: table[key] for key in keys if key in table})
    model = LocalModel(hamiltonian).with_levels_added(fields)
    if lattice is not None and lattice.basis is not None:
        model = model.in_basis(lattice.basis)
        # Between the lattice's blocks the turn leaves only noise.
        within = lattice.frame.matrices(lattice.frame.columns(model.levels[None]))[0]
        levels = levels + within - model.levels
    return model.with_levels_added(levels).without_rounding(), float(mu)


def require_resolvable(temperature: float, reach: float) -> None:
    """Refuses a temperature below COLDEST times the ``reach`` of the problem's energies."""
    if temperature < COLDEST * reach:
        raise InputError(
            f"the temperature {temperature:g} is too low for energies of up to {reach:g}; "
            f"their ratio must be above {COLDEST:g}. For an infinite U, field or bath width, "
            f"{0.1 * temperature / COLDEST:.0e} will do"
        )


def _impurity(config: Config, notify: Notify) -> Calculation:
    """Returns the calculation of one impurity in the baths of the ``[bath]`` tables."""
    table = config.tables["model"]
    model, model_mu = _model(table)
    reservoirs = []
    for number, bath in enumerate(config.tables["bath"]):
        with errors_in("bath.file" if "file" in bath else "bath"):
            shapes = baths.shapes_of(bath, config.folder, notify, table["temperature"])
            temperature = bath.get("temperature", table["temperature"])
            reservoir = baths.reservoir(
                shapes, model.flavours, temperature, bath.get("mu", 0.0), bath.get("orbitals")
            )
        of_bias = table.get("bias", 0.0) * (1 / 2 - number)
        reservoirs.append(reservoir.shifted(bath.get("voltage", 0.0) + of_bias))
    problem, mu = baths.problem_of(model, model_mu, reservoirs, notify, given=config.raw["model"])
    with errors_in("model.temperature"):
        require_resolvable(problem.temperature, problem.reach)
        require_own_temperature(problem)
    experiment = None
    if "dynamics" in config.tables:
        has_default_mu = mu == model_mu and not {"mu", "filling"} & set(table)
        experiment = experiment_of(config.tables, config.path, problem, has_default_mu, notify)
    if not experiment or config.tables["response"]:
        problem = in_best_basis(problem, config.settings.accuracy)
    return Calculation(
        problem=problem,
        settings=config.settings,
        mu=mu,
        filling=table.get("filling"),
        experiment=experiment,
    )


def _lattice(config: Config, notify: Notify) -> Calculation:
    """Returns a DMFT calculation: of one impurity if it stands for all sites, else of a cell."""
    setup: LatticeProblem | None = None
    if not asks_for_cell(config):
        # The notices wait, since unlike sites are read again as a cell, which would repeat them.
        notes: list[str] = []
        with suppress(UnlikeSites):
            setup, crystal = _one_site(config, notes.append)
            for note in notes:
                notify(note)
    if setup is None:
        setup, crystal = cell_problem(config, notify)
    with errors_in("model.temperature"):
        require_resolvable(setup.temperature, setup.reach)
    with errors_in("model"):
        setup.require_workable()
    loop = LoopSettings(
        start=partial(start_of, config, setup),
        tolerance=loop_tolerance(config.tables),
        max_iterations=config.tables["dmft"]["max_iterations"],
    )
    return Calculation(
        problem=setup,
        settings=config.settings,
        loop=loop,
        order=config.tables["lattice"]["order"],
        crystal=crystal,
        susceptibilities=request_of(config.tables, setup, crystal),
    )


def _one_site(config: Config, notify: Notify) -> tuple[LatticeProblem, Crystal | None]:
    """Returns the problem in which one impurity stands for all sites, and the crystal, if any."""
    table = config.tables["model"]
    lattice, crystal = lattice_map(config, notify)
    if isinstance(lattice, PeriodicAndersonMap):
        table = {"mu": lattice.center} | table
    model, mu = _model(table, lattice)
    setup = LatticeProblem(
        shells=(Shell.alone(model, lattice.basis),),
        potentials=Potentials(mu),
        lattice=lattice,
        temperature=table["temperature"],
        accuracy=config.settings.accuracy,
        filling=table.get("filling", table.get("cell_filling")),
        counts_ligands="cell_filling" in table,
    )
    setup = with_first_mu(setup)
    is_charge_ordered = config.tables["lattice"]["order"] == "charge"
    return with_charge_order(setup) if is_charge_ordered else setup, crystal
