"""Chooses the impurity's solves for chi(q) in one channel.

The field and the changes of the bath each have a ladder. The field gives most of the vertex, needs
the deeper rungs, and keeps the orbitals' symmetry. Each change of the bath is the part of the
lattice's answer that is still unknown, at the wave vector where that matters most.
"""

import logging
from functools import partial

import numpy as np

from heom_mpi._types import RealArray
from heom_mpi.accuracy.approximation import Approximation
from heom_mpi.accuracy.budget import combined
from heom_mpi.accuracy.ladder import PROGRESS, TRIES
from heom_mpi.dmft.susceptibility.bubble import Bubble
from heom_mpi.dmft.susceptibility.errors import Errors, Susceptibility
from heom_mpi.dmft.susceptibility.lattice_part import LatticePart
from heom_mpi.dmft.susceptibility.rungs import Rungs
from heom_mpi.dmft.susceptibility.vertex import Measured, Vertex
from heom_mpi.errors import OutOfTime
from heom_mpi.heom.impurity.memory import TooLarge
from heom_mpi.heom.response.static import Change
from heom_mpi.heom.solve.solver import ImpuritySolver
from heom_mpi.heom.truncation.interface import RUNGS_NEEDED

# Shares of the bound on chi's relative error.
FIELD_SHARE = 0.05  # the accuracy for which the field's ladder is planned
BATHS_SHARE = 0.08  # the same for that of the bath's changes
BASIS_SHARE = 0.4  # what the changes that are not solved may add
OWN_SHARE = 0.75  # all errors of these solves; the rest is for those of the loop
MOST_CHANGES = 16
ALIKE = 1e-3  # the relative difference up to which the bubbles of two orbitals count as equal

FIELD = "field's rungs"
BATHS = "baths' rungs"

log = logging.getLogger(__name__)


def susceptibility(
    solver: ImpuritySolver,
    approximation: Approximation,
    lattice: LatticePart,
    channel: str,
    fields: RealArray,
    bound: float,
) -> Susceptibility:
    """Returns chi(q) in a channel, for a field that acts on each function with one of ``fields``.

    The impurity's response is refined until its errors leave room within the relative ``bound``.
    """
    errors_of = partial(Errors, approximation=approximation, lattice=lattice, fields=fields)
    if approximation.solution.problem.model.is_quadratic:
        space = lattice.space
        green = lattice.bubble.green
        free = Measured(
            space=space, green=green, changes=space.one[None], responses=green[None] ** 2
        )
        return errors_of(vertex=Vertex.of(free, free), rungs={}, accuracy=0.0).result(bound)

    orders = _equivalent_orders(approximation)
    kinds = _kinds(orders, lattice.bubble)
    ladder_for = partial(Rungs.of, solver, approximation, lattice, channel, orders)
    field = ladder_for(np.min(orders, axis=0).tolist(), bound, FIELD_SHARE * bound)
    baths = ladder_for(kinds, bound, BATHS_SHARE * bound)
    for _ in range(RUNGS_NEEDED):
        field.climb()
    tried: dict[str, list[float]] = {FIELD: [], BATHS: []}
    while True:
        errors = errors_of(
            **_vertices(field, baths), accuracy=field.response.impurity.settings.accuracy
        )
        _report(channel, field, baths, errors)
        failures = (*field.failures, *baths.failures)
        if lacking := _lacking_changes(baths, errors, kinds, bound):
            baths.add(lacking)
            continue
        if 0 < len(baths.measured) < RUNGS_NEEDED:
            baths.climb()
            continue
        name = max(errors.rungs, key=lambda name: errors.relative(errors.own[name]))
        size = errors.relative(errors.own[name])
        room = OWN_SHARE * bound
        if errors.relative(combined(errors.own)) <= room or size < room / 2:
            return errors.result(bound, failures)
        if len(tried[name]) >= TRIES and not size < PROGRESS * tried[name][-TRIES]:
            return errors.result(bound, failures, "refining it no longer helps")
        tried[name].append(size)
        try:
            (field if name == FIELD else baths).climb()
        except TooLarge as refusal:
            return errors.result(bound, failures, f"on the next rung {refusal}")
        except OutOfTime:
            return errors.result(bound, failures, solver.time.reason)


def _vertices(field: Rungs, baths: Rungs) -> dict:
    top = field.measured[-1]
    rest = (baths.measured or field.measured)[-1]
    rungs = {FIELD: (field.truncation, [Vertex.of(each, rest) for each in field.measured])}
    if baths.measured:
        rungs[BATHS] = (baths.truncation, [Vertex.of(top, each) for each in baths.measured])
    return {"vertex": Vertex.of(top, rest), "rungs": rungs}


def _lacking_changes(baths: Rungs, errors: Errors, kinds: list[int], bound: float) -> list[Change]:
    """Returns changes that should bring the error of the basis within its share of the bound."""
    response = baths.response
    equation = errors.equation
    space = equation.vertex.space
    basis = equation.vertex.changes
    are_alike = np.equal.outer(kinds, kinds)
    found: list[Change] = []
    while len(response.changes) + len(found) < MOST_CHANGES:
        residuals = space.beyond(basis, equation.residuals)
        norm = equation.usual_norm if found else equation.norm
        shares = norm * space.squares(residuals).sum(axis=0) / errors.sizes
        if shares.max() <= BASIS_SHARE * bound:
            break
        images = [residuals[:, shares.argmax()][..., order] for order in baths.orders]
        candidates = np.concatenate(images) @ (are_alike / are_alike.sum(axis=0))
        wanted = candidates[space.squares(candidates).argmax()]
        change = response.nearest(wanted)
        basis = np.concatenate([basis, [response.delta(change)[:, o] for o in baths.orders]])
        basis = np.tensordot(space.orthonormalising(basis), basis, 1)
        if space.squares(space.beyond(basis, wanted)) > PROGRESS * space.squares(wanted):
            break  # the bath's Lorentzians cannot make that shape
        found.append(change)
    return found


def _report(channel: str, field: Rungs, baths: Rungs, errors: Errors) -> None:
    """Logs the present chi and its errors."""
    chi = errors.equation.chi
    log.info(
        "chi(q) of the %s is up to %.4g, from the field (%s) and %d changes of the bath (%s); "
        "relative errors: %s",
        channel,
        chi[np.abs(chi).argmax()],
        field.truncation,
        len(baths.response.changes),
        baths.truncation,
        ", ".join(f"{name} {errors.relative(part):.1e}" for name, part in errors.own.items()),
    )


def _equivalent_orders(approximation: Approximation) -> list[list[int]]:
    """Returns the permutations of the orbitals that keep the impurity and its bath."""
    impurity = approximation.solution.impurity
    orbitals = impurity.problem.model.orbitals
    relabellings = (each for each in impurity.structure.symmetries if not each.particle_hole)
    return [list(each.images[:orbitals]) for each in relabellings if each.images[0] < orbitals]


def _kinds(orders: list[list[int]], bubble: Bubble) -> list[int]:
    """Returns for each orbital the first one that undergoes the same changes.

    If a wave vector tells equivalent orbitals apart, one of them gets changes of its own. Their
    images then give those of the others.
    """
    own = np.arange(len(orders[0]))
    values = bubble.values[..., own[:, None], own]
    images = (values[..., order, :][..., order] for order in orders)
    if any(np.abs(image - values).max() > ALIKE * np.abs(values).max() for image in images):
        first = np.flatnonzero((np.array(orders) != own).any(axis=0))[0]
        orders = [order for order in orders if order[first] == first]
    return np.min(orders, axis=0).tolist()
