"""The lattice of a result: what is stored of it, and its self-energy at any frequency."""

import json
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from heom_mpi._types import Array, RealGrid
from heom_mpi.accuracy.approximation import Approximation
from heom_mpi.dmft.anderson_map import PeriodicAndersonMap
from heom_mpi.dmft.band_matrix_map import BandMatrixMap
from heom_mpi.dmft.cell.cell_map import CellMap
from heom_mpi.dmft.cell.sites import Cell
from heom_mpi.dmft.diagonal_map import DiagonalMap
from heom_mpi.dmft.lattice_map import LatticeMap
from heom_mpi.errors import InputError
from heom_mpi.physics.bath.piecewise import PiecewiseLinear
from heom_mpi.physics.lattice.base import Band
from heom_mpi.physics.lattice.cubic import DIMENSIONS, cubic_hoppings
from heom_mpi.physics.lattice.geometry import Corners
from heom_mpi.physics.lattice.tight_binding import TightBinding
from heom_mpi.results.basis import UsersBasis
from heom_mpi.results.labels import lattice_table
from heom_mpi.results.result import Result, among_flavours


@dataclass(frozen=True, eq=False, kw_only=True)
class Crystal:
    """A lattice's tight-binding model in the user's orbitals, as a result keeps it."""

    model: TightBinding
    spinors: bool = False  # its functions are spin-orbitals
    mixed: bool = False  # hopping joins two of its functions
    path: Corners | None = None  # the user's own path through the zone
    order: Array | None = None  # the functions' places in the user's file, from 0
    # The columns are the model's functions on each site, if like sites were turned into the first.
    turns: tuple[Array, ...] = ()

    def stored(self) -> dict[str, Any]:
        """Returns the result's group ``/lattice/model``."""
        names = ("cells", "hoppings", "sites", "vectors", "centers")
        arrays = {name: getattr(self.model, name) for name in names}
        tree = {name: value for name, value in arrays.items() if value is not None}
        if self.order is not None:
            tree["order"] = self.order
        if len(self.turns) > 1:
            tree["turns"] = np.array(self.turns)
        if self.model.parts:
            tree["parts"] = np.array(self.model.parts)
        if self.path:
            tree["path"] = json.dumps([(name, k.tolist()) for name, k in self.path])
        return {"spinors": self.spinors, "mixed": self.mixed} | tree

    @classmethod
    def of(cls, result: Result, vectors: Array | None = None) -> "Crystal | None":
        """Returns the crystal of a lattice's result, with any lattice ``vectors`` put in.

        It is None for a lattice without momenta, and for a Wannier model from release 0.1.0. The
        functions of a periodic Anderson model are the orbital, and then the band.
        """
        crystal = cls._of_hoppings(result)
        if crystal is None:
            return None
        if hybridization := lattice_of(result).get("hybridization"):
            model = _with_orbital(crystal.model, hybridization)
            crystal = replace(crystal, model=model, mixed=True, order=None, turns=())
        if vectors is None:
            return crystal
        return replace(crystal, model=replace(crystal.model, vectors=vectors))

    @classmethod
    def _of_hoppings(cls, result: Result) -> "Crystal | None":
        """Returns the crystal of the stored hoppings, or of those that the lattice's kind has."""
        lattice = lattice_of(result)
        if "model" in lattice:
            tree = dict(lattice["model"])
            path = [(name, np.array(k)) for name, k in json.loads(tree.pop("path", "[]"))]
            keys: dict[str, Any] = {name: bool(tree.pop(name)) for name in ("spinors", "mixed")}
            tree["parts"] = tuple(tree.get("parts", ()))
            order = tree.pop("order", None)
            keys["turns"] = tuple(tree.pop("turns", ()))
            return cls(model=TightBinding(**tree), path=path or None, order=order, **keys)
        table = lattice_table(result.details)
        if table.get("kind") not in DIMENSIONS:
            return None
        orbitals = result.G.shape[-1]
        spinors = "spin_mixing" in result.details
        order = np.tile(np.arange(orbitals), 2 if spinors else 1)
        t, t_prime = (np.resize(table.get(key, 0.0), len(order)) for key in ("t", "t_prime"))
        model = cubic_hoppings(DIMENSIONS[table["kind"]], t, t_prime)
        return cls(model=model, spinors=spinors, mixed=spinors, order=order)

    def chosen(self, numbers: list[int] | None) -> Array:
        """Returns a mask of the model's functions with these numbers, or of all without any.

        The numbers count from 1, in the order of the user's file.
        """
        order = np.arange(self.model.size) if self.order is None else self.order
        if numbers and not 1 <= min(numbers) <= max(numbers) <= order.max() + 1:
            raise InputError(f"the functions go from 1 to {order.max() + 1}")
        return np.isin(order + 1, numbers or order + 1)

    def levels(self, result: Result) -> Array:
        """Returns the one-body matrix of the site or of a whole cell, with -mu, for both spins."""
        lattice = lattice_of(result)
        if "band_level" in lattice:
            return np.diag(np.insert(lattice["levels"], 1, lattice["band_level"], axis=1).ravel())
        return lattice.get("level_matrix", np.diag(lattice["levels"].ravel()))

    def sectors(self, result: Result) -> list["SpinSector"]:
        """Returns the sectors of spin up and down, or one if the spins are alike or are mixed."""
        levels = self.levels(result)
        size = self.model.per_site
        sites = result.sites if self.model.parts else (result,)
        if self.spinors:
            sigmas = [PiecewiseLinear(s.omega, among_flavours(s, "Sigma")) for s in sites]
            return [SpinSector(levels, sigmas)]
        up, down = (
            SpinSector(levels[own, own], [PiecewiseLinear(s.omega, s.Sigma[spin]) for s in sites])
            for spin, own in enumerate((slice(size), slice(size, None)))
        )
        are_alike = np.array_equal(up.levels, down.levels)
        are_alike &= all(np.array_equal(*site.Sigma) for site in sites)
        return [replace(up, count=2)] if are_alike else [up, down]


def _with_orbital(band: TightBinding, hybridization: float) -> TightBinding:
    """Returns one band's model behind an orbital that is joined to each of its sites."""
    is_away = band.cells.any(axis=1)
    hoppings = np.pad(band.hoppings[is_away], ((0, 0), (1, 0), (1, 0)))
    return TightBinding(
        cells=np.vstack([band.cells[is_away], [0, 0, 0]]),
        hoppings=np.vstack([hoppings, hybridization * (1 - np.eye(2))[None]]),
        vectors=band.vectors,
        parts=(1, 1),
    )


@dataclass(frozen=True, eq=False)
class SpinSector:
    """The local part of the lattice's G for one spin, or for both if they are mixed."""

    levels: Array  # the one-body matrix, with -mu
    sigmas: list[PiecewiseLinear]  # each site's Sigma(w), in their order along the diagonal
    count: int = 1  # 2 if it stands for two equal spins

    def zeta(self, omega: RealGrid) -> Array:
        """Returns zeta = w - levels - Sigma(w), so that G(k, w) = 1 / (zeta - H(k)).

        That H(k) is without its levels. Beyond its grid, Sigma keeps its last value.
        """
        zeta = np.multiply.outer(omega + 0j, np.eye(len(self.levels))) - self.levels
        first = 0
        for sigma in self.sigmas:
            own = slice(first, first + sigma.values.shape[-1])
            first = own.stop
            zeta[:, own, own] -= sigma(np.clip(omega, *sigma.nodes[[0, -1]]))
        return zeta


def lattice_of(result: Result) -> dict[str, Any]:
    """Returns a result's group ``/lattice``, and refuses a result that has none."""
    if "lattice" not in result.details:
        raise InputError("this needs the result of a finished run with a [lattice]")
    return result.details["lattice"]


def lattice_details(
    lattice: LatticeMap, crystal: Crystal | None, order: str, approximation: Approximation
) -> dict[str, Any]:
    """Returns the group ``/lattice``. Band energies are measured from each band's center."""
    levels = UsersBasis(approximation.basis).matrices(approximation.solution.problem.model.levels)
    details: dict[str, Any] = {"order": order, "levels": levels.diagonal().real.reshape(2, -1)}
    if crystal is not None:
        details |= {"model": crystal.stored(), "level_matrix": levels}
    if isinstance(lattice, CellMap):
        details["level_matrix"] = _cell_levels(lattice.cell, (approximation, *approximation.others))
    if lattice.basis is not None:
        details["solved_basis"] = lattice.basis
    if isinstance(lattice, BandMatrixMap):
        details["level_matrix"] = levels
    if isinstance(lattice, PeriodicAndersonMap):
        details["hybridization"] = lattice.hybridization
        details["band_scale"] = lattice.kept_scale
        details["band_level"] = lattice.center - approximation.mu
    if bands := own_bands(lattice):
        functions = ((band.transport_function(), band.mean) for band in bands)
        details["transport_function"] = {
            str(orbital): np.array([phi.nodes - mean, phi.values])
            for orbital, (phi, mean) in enumerate(functions)
        }
    return details


def own_bands(lattice: LatticeMap) -> tuple[Band, ...]:
    """Returns the band that each orbital has for itself, or none if the lattice sums matrices."""
    if isinstance(lattice, BandMatrixMap) and lattice.pattern.is_diagonal:
        lattice = lattice.plain
    if isinstance(lattice, PeriodicAndersonMap):
        lattice = lattice.conduction
    return lattice.bands if isinstance(lattice, DiagonalMap) and lattice.basis is None else ()


def _cell_levels(cell: Cell, shells: tuple[Approximation, ...]) -> Array:
    """Returns the cell's one-body matrix in the user's basis, with mu and the double counting."""
    size = cell.model.size
    levels = np.kron(np.eye(cell.spin_sectors), cell.levels - shells[0].mu * np.eye(size)) + 0j
    for site in range(len(cell.bases)):
        own = np.add.outer(
            size * np.arange(cell.spin_sectors), np.arange(size)[cell.functions(site)]
        )
        solved = shells[cell.kind_of(site)].solution.problem.model.levels
        basis = UsersBasis(cell.flavour_basis(site))
        levels[np.ix_(own.ravel(), own.ravel())] = basis.matrices(solved)
    return levels
