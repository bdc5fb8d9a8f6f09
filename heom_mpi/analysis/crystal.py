"""The lattice of a result: what is stored of it, and its self-energy at any frequency."""

import json
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from heom_mpi._types import Array, RealGrid
from heom_mpi.accuracy.approximation import Approximation
from heom_mpi.analysis.basis import UsersBasis
from heom_mpi.analysis.labels import lattice_table
from heom_mpi.analysis.result import Result, among_flavours
from heom_mpi.bath.piecewise import PiecewiseLinear
from heom_mpi.dmft.diagonal_map import DiagonalMap
from heom_mpi.dmft.lattice_map import LatticeMap
from heom_mpi.errors import InputError
from heom_mpi.lattice.geometry import Corners
from heom_mpi.lattice.tight_binding import TightBinding

DIMENSIONS = {"square": 2, "cubic": 3}


@dataclass(frozen=True, eq=False, kw_only=True)
class Crystal:
    """A model in the user's orbitals, or ``spinors``, and the user's own ``path`` through its zone.

    It is ``mixed`` if hopping joins two of its functions.
    """

    model: TightBinding
    spinors: bool = False
    mixed: bool = False
    path: Corners | None = None

    def stored(self) -> dict[str, Any]:
        names = ("cells", "hoppings", "sites", "vectors", "centers")
        tree = {name: value for name in names if (value := getattr(self.model, name)) is not None}
        if self.path:
            tree["path"] = json.dumps([(name, k.tolist()) for name, k in self.path])
        return {"spinors": self.spinors, "mixed": self.mixed} | tree

    @classmethod
    def of(cls, result: Result) -> "Crystal | None":
        """None for a lattice without momenta, and for a Wannier model from release 0.1.0."""
        if "model" in (lattice := lattice_of(result)):
            tree = dict(lattice["model"])
            path = [(name, np.array(k)) for name, k in json.loads(tree.pop("path", "[]"))]
            keys = {name: bool(tree.pop(name)) for name in ("spinors", "mixed")}
            return cls(model=TightBinding(**tree), path=path or None, **keys)
        table = lattice_table(result.details)
        if table.get("kind") not in DIMENSIONS:
            return None
        steps, unit = np.eye(3, dtype=int)[: DIMENSIONS[table["kind"]]], np.eye(result.G.shape[-1])
        hoppings = np.repeat([-table["t"] * unit + 0j], 2 * len(steps), axis=0)
        model = TightBinding(cells=np.vstack([steps, -steps]), hoppings=hoppings)
        return cls(model=model)

    def levels(self, result: Result) -> Array:
        """The site's one-body matrix among all flavours, with -mu."""
        lattice = lattice_of(result)
        return lattice.get("level_matrix", np.diag(lattice["levels"].ravel()))

    def sectors(self, result: Result) -> list["Spins"]:
        """Both spins as one if they are spinors, or alike."""
        local, size = self.levels(result) + among_flavours(result, "Sigma"), self.model.per_site
        up, down = (
            Spins(PiecewiseLinear(result.omega, part))
            for part in (local[:, :size, :size], local[:, -size:, -size:])
        )
        if self.spinors:
            return [up]
        return (
            [replace(up, count=2)]
            if np.array_equal(up.local.values, down.local.values)
            else [up, down]
        )


@dataclass(frozen=True, eq=False)
class Spins:
    """``count`` equal spins, whose site has ``local`` = levels + Sigma(w)."""

    local: PiecewiseLinear
    count: int = 1

    def zeta(self, omega: RealGrid) -> Array:
        """G(k, w) = 1 / (zeta - H(k)), for the H(k) without its levels."""
        local = self.local(np.clip(omega, *self.local.nodes[[0, -1]]))
        return np.multiply.outer(omega, np.eye(local.shape[-1])) - local


def lattice_of(result: Result) -> dict[str, Any]:
    if "lattice" not in result.details:
        raise InputError("this needs the result of a finished run with a [lattice]")
    return result.details["lattice"]


def lattice_details(
    lattice: LatticeMap, crystal: Crystal | None, order: str, approximation: Approximation
) -> dict[str, Any]:
    """The group ``/lattice``. Band energies are measured from each band's center."""
    levels = UsersBasis(lattice.basis).matrices(approximation.solution.problem.model.levels)
    details: dict[str, Any] = {"order": order, "levels": levels.diagonal().real.reshape(2, -1)}
    if crystal is not None:
        details |= {"model": crystal.stored(), "level_matrix": levels}
    if lattice.basis is not None:
        details["solved_basis"] = lattice.basis
    elif isinstance(lattice, DiagonalMap):
        details["transport_function"] = {
            str(orbital): np.array([phi.nodes - band.mean, phi.values])
            for orbital, band in enumerate(lattice.bands)
            for phi in [band.transport_function()]
        }
    return details
