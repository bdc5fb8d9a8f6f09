"""From ``[response]`` to the lattice's susceptibilities, or to why it cannot give them."""

from dataclasses import replace
from typing import Any

import numpy as np

from heom_mpi._types import IntArray
from heom_mpi.dmft.anderson_map import PeriodicAndersonMap
from heom_mpi.dmft.diagonal_map import DiagonalMap
from heom_mpi.dmft.lattice_map import LatticeMap
from heom_mpi.dmft.lattice_problem import LatticeProblem
from heom_mpi.dmft.matrix_map import MatrixMap
from heom_mpi.dmft.susceptibility.bubble import (
    AndersonBubbles,
    BandBubbles,
    Bubbles,
    HoppingBubbles,
)
from heom_mpi.dmft.susceptibility.request import AT_ALL_POINTS, AT_ONE_POINT, Request
from heom_mpi.errors import InputError, errors_in
from heom_mpi.physics.lattice.cubic import DIMENSIONS, cubic_hoppings
from heom_mpi.physics.lattice.geometry import Geometry
from heom_mpi.physics.lattice.tight_binding import TightBinding
from heom_mpi.physics.lattice.wave_vectors import CORNER, WaveVectors
from heom_mpi.results.crystal import Crystal
from heom_mpi.results.momentum import KPath

PATH_POINTS = 120
GRID_POINTS = {1: 128, 2: 48, 3: 16}  # along each axis, by the number of axes with hopping
MOST_ON_GRID = 2**15

Tables = dict[str, Any]


def request_of(tables: Tables, setup: LatticeProblem, crystal: Crystal | None) -> Request | None:
    """Returns the susceptibilities that a lattice's config asks for, or None if there are none."""
    response = tables["response"]
    names = [name for name in AT_ONE_POINT if name in response.get("quantities", ())]
    if not names and "q" not in response:
        return None
    with errors_in("response.q" if "q" in response else f'response.quantities: "{names[0]}"'):
        _require_paramagnet_of_one_site(tables, setup.lattice, crystal)
    model = _hoppings(tables, setup.lattice, crystal)
    q = WaveVectors()
    wanted: dict[str, dict[str, IntArray | int]] = {}
    if "q" in response:
        with errors_in("response.q"):
            q = _wave_vectors(tables, model, crystal)
        for channel in response.get("susceptibilities", AT_ALL_POINTS):
            wanted[channel] = {AT_ALL_POINTS[channel]: np.arange(len(q.points))}
    for name in names:
        channel, point = AT_ONE_POINT[name]
        wanted.setdefault(channel, {})[name] = len(q.points)
        q = q.with_point(point)

    lattice = setup.lattice
    ones = np.ones(setup.shells[0].model.orbitals)
    fields = {"spin": ones, "charge": ones}
    if isinstance(lattice, PeriodicAndersonMap):
        bubbles: Bubbles = AndersonBubbles(
            band=_bubbles(lattice.conduction, model, q),
            center=lattice.center,
            hybridization=lattice.hybridization,
        )
        # As model.field and model.mu do, they act on the orbital alone, and on the band too.
        fields = {"spin": np.array([1.0, 0.0]), "charge": np.array([1.0, 1.0])}
    else:
        bubbles = _bubbles(lattice, model, q)
    return Request(bubbles=bubbles, wanted=wanted, fields=fields, stored=q.stored)


def _require_paramagnet_of_one_site(
    tables: Tables, lattice: LatticeMap, crystal: Crystal | None
) -> None:
    """Refuses a lattice whose two spins differ, or whose site's G is not diagonal."""
    if tables["lattice"]["order"] != "paramagnetic" or np.any(tables["model"]["field"]):
        raise InputError("needs a paramagnet: leave out lattice.order and model.field")
    if tables["model"].get("spin_orbit") or (crystal and crystal.spinors):
        raise InputError("is not supported with spin-orbit coupling or spinors")
    is_cell = not isinstance(lattice, DiagonalMap | MatrixMap | PeriodicAndersonMap)
    if is_cell or (crystal and crystal.model.sites > 1):
        raise InputError("needs a cell of one site, without ligands or a double counting")
    if max(map(len, lattice.frame.blocks)) > 1:
        raise InputError("needs a site whose symmetry makes G diagonal in its orbitals")


def _hoppings(tables: Tables, lattice: LatticeMap, crystal: Crystal | None) -> TightBinding | None:
    """Returns the hoppings among the orbitals that are solved, or None if there are no momenta.

    A periodic Anderson model has those of its band.
    """
    table = tables["lattice"]
    if crystal:
        size = crystal.model.size
        basis = np.eye(size) if lattice.basis is None else lattice.basis[:size, :size]
        return crystal.model.in_basis([basis])
    if table["kind"] not in DIMENSIONS:
        return None
    orbitals = tables["model"]["orbitals"]
    t, t_prime = (np.resize(table.get(key, 0.0), orbitals) for key in ("t", "t_prime"))
    return cubic_hoppings(DIMENSIONS[table["kind"]], t, t_prime)


def _bubbles(lattice: LatticeMap, model: TightBinding | None, q: WaveVectors) -> Bubbles:
    """Returns the bubbles from the bands alone if that is exact, and else from the hoppings."""
    at_corner = (q.points == CORNER).all(axis=1)
    is_known = not q.stored and (lattice.is_bipartite or not at_corner.any())
    if is_known and isinstance(lattice, DiagonalMap) and lattice.source is None:
        return BandBubbles(lattice.bands, at_corner)
    if model is None:
        raise InputError(
            'response.quantities: "staggered_susceptibility" needs a density of states that is '
            "symmetric about its center, or a lattice with hoppings"
        )
    return HoppingBubbles(model, q)


def _wave_vectors(
    tables: Tables, model: TightBinding | None, crystal: Crystal | None
) -> WaveVectors:
    """Returns the wave vectors of ``response.q``, with what a result holds of them."""
    kind = tables["lattice"]["kind"]
    if model is None:
        raise InputError(
            f'kind = "{kind}" has no wave vectors; response.quantities has its '
            "uniform_susceptibility, staggered_susceptibility and compressibility"
        )
    given = tables["response"]["q"]
    count = tables["response"].get("q_points")
    axes = DIMENSIONS.get(kind, 3)
    moves = model.cells[model.strengths > 0].any(axis=0)
    if given == "path":
        q = _path(model, crystal, count or PATH_POINTS)
    elif given == "grid":
        shape = np.where(moves, count or GRID_POINTS[moves.sum()], 1)
        if shape.prod() > MOST_ON_GRID:
            raise InputError(f"the grid has {shape.prod():,} points; the limit is {MOST_ON_GRID:,}")
        points = np.indices(shape.tolist()).reshape(3, -1).T / shape
        q = WaveVectors(points=points, shape=shape, stored={"q_shape": shape[:axes]})
    else:
        axes = len(given[0])
        if moves[axes:].any():
            needed = np.flatnonzero(moves)[-1] + 1
            raise InputError(f"each wave vector of this lattice needs {needed} numbers, not {axes}")
        q = WaveVectors(points=np.pad(given, ((0, 0), (0, 3 - axes))))
    return replace(q, stored=q.stored | {"q": q.points[:, :axes]})


def _path(model: TightBinding, crystal: Crystal | None, count: int) -> WaveVectors:
    """Returns about so many points along the path that ``heom-mpi bands`` takes."""
    geometry = Geometry(model)
    path = KPath.along((crystal and crystal.path) or geometry.usual_path(), geometry, count)
    names, distances = zip(*path.corners, strict=True)
    stored = {
        "q_distance": path.distances,
        "q_labels": " ".join(name.replace(" ", "") for name in names),
        "q_label_distance": np.array(distances),
    }
    return WaveVectors(points=path.k, stored=stored)
