"""Chooses the impurity's solves for chi(q) in one channel.

The first is for the field. Each change of the bath is then the part of the lattice's answer that is
still unknown, at the wave vector where that matters most. If the changes tell equivalent orbitals
apart, they get a ladder of their own, since the field keeps that symmetry and is far cheaper.
"""

import logging
from functools import cache, partial

import numpy as np

from heom_mpi._types import RealArray
from heom_mpi.accuracy.approximation import Approximation
from heom_mpi.accuracy.budget import combined
from heom_mpi.accuracy.ladder import PROGRESS, has_stalled
from heom_mpi.dmft.susceptibility.bubble import Bubble
from heom_mpi.dmft.susceptibility.errors import BATHS, FIELD, Errors, OnRungs, Susceptibility
from heom_mpi.dmft.susceptibility.lattice_part import LatticePart
from heom_mpi.dmft.susceptibility.rungs import Orders, Rungs
from heom_mpi.dmft.susceptibility.vertex import Measured, Vertex
from heom_mpi.errors import OutOfTime
from heom_mpi.heom.impurity.memory import TooLarge
from heom_mpi.heom.response.static import Change
from heom_mpi.heom.solve.solver import ImpuritySolver
from heom_mpi.heom.truncation.interface import RUNGS_NEEDED

# Shares of the bound on chi's relative error.
BASIS_SHARE = 0.5  # what the changes that are not solved may add
OWN_SHARE = 0.75  # all errors of these solves, if the loop's need the rest
MOST_CHANGES = 16
MOST_AT_ONCE = 3  # the next ones are better chosen when these are known
ALIKE = 1e-3  # the relative difference up to which the bubbles of two orbitals count as equal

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
        constant = lattice.space.one[None]
        free = Measured(space=lattice.space, changes=constant, corrections=0 * constant, fields=1)
        vertex = Vertex.of(lattice.bubble.green, free, free)
        return errors_of(vertex=vertex, rungs={}, accuracy=0.0).result(bound)

    orders = _equivalent_orders(approximation)
    ladder_for = cache(partial(Rungs.of, solver, approximation, lattice, channel, bound, orders))
    field = ladder_for(_first_alike(orders))
    baths = ladder_for(_first_alike(_kept_orders(orders, lattice.bubble)))
    ladders = {FIELD: field, BATHS: baths}
    tried: dict[str, list[float]] = {FIELD: [], BATHS: []}
    field.climb()
    while True:
        vertex, rungs = _vertices(field, baths)
        errors = errors_of(vertex=vertex, rungs=rungs, accuracy=field.accuracy)
        _report(channel, baths, errors)
        if baths.may_add and (lacking := _lacking_changes(baths, errors, bound)):
            baths.add(lacking)
            continue
        if short := [each for each in (field, baths) if 0 < len(each.measured) < RUNGS_NEEDED]:
            short[0].climb()
            continue

        result = partial(errors.result, bound, (*field.failures, *baths.failures))
        name = max(rungs, key=lambda name: errors.relative(errors.own[name]))
        size = errors.relative(errors.own[name])
        room = OWN_SHARE * bound
        found = result()
        is_met = errors.relative(found.error) <= bound
        if is_met or errors.relative(combined(errors.own)) <= room or size < room / 2:
            return found
        if has_stalled(tried[name], size):
            return result("refining it no longer helps")
        tried[name].append(size)
        try:
            ladders[name].climb()
        except TooLarge as refusal:
            return result(f"on the next rung {refusal}")
        except OutOfTime:
            return result(solver.time.reason)


def _vertices(field: Rungs, baths: Rungs) -> tuple[Vertex, dict[str, OnRungs]]:
    """Returns the vertex from the top rungs, and what each of its two parts is on lower ones."""
    vertex_of = partial(Vertex.of, field.lattice.bubble.green)
    top = field.measured[-1]
    rest = baths.measured[-1] if baths.response.changes else top
    rungs = {FIELD: (field.truncation, [vertex_of(each, rest) for each in field.measured])}
    if baths.response.changes:
        rungs[BATHS] = (baths.truncation, [vertex_of(top, each) for each in baths.measured])
    return vertex_of(top, rest), rungs


def _lacking_changes(baths: Rungs, errors: Errors, bound: float) -> list[Change]:
    """Returns changes that should bring the error of the basis within its share of the bound."""
    response = baths.response
    equation = errors.equation
    space = equation.vertex.space
    basis = equation.vertex.changes
    are_alike = np.equal.outer(baths.kinds, baths.kinds)
    found: list[Change] = []
    for _ in range(min(MOST_AT_ONCE, MOST_CHANGES - len(response.changes))):
        residuals = space.beyond(basis, equation.residuals)
        norm = equation.usual_norm if found else equation.norm
        shares = 2 * norm * space.squares(residuals).sum(axis=0) / errors.sizes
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


def _report(channel: str, baths: Rungs, errors: Errors) -> None:
    """Logs the present chi and its errors."""
    chi = errors.equation.chi
    log.info(
        "chi(q) of the %s is up to %.4g, from the field and %d change(s) of the bath (%s); "
        "relative errors: %s",
        channel,
        chi[np.abs(chi).argmax()],
        len(baths.response.changes),
        " and ".join(dict.fromkeys(str(truncation) for truncation, _ in errors.rungs.values())),
        ", ".join(f"{name} {errors.relative(part):.1e}" for name, part in errors.own.items()),
    )


def _equivalent_orders(approximation: Approximation) -> Orders:
    """Returns the permutations of the orbitals that keep the impurity and its bath."""
    impurity = approximation.solution.impurity
    orbitals = impurity.problem.model.orbitals
    relabellings = (each for each in impurity.structure.symmetries if not each.particle_hole)
    return [list(each.images[:orbitals]) for each in relabellings if each.images[0] < orbitals]


def _kept_orders(orders: Orders, bubble: Bubble) -> Orders:
    """Returns the permutations that the changes of the bath are to keep.

    If a wave vector tells equivalent orbitals apart, the first of them gets changes of its own.
    Their images then give those of the others.
    """
    own = np.arange(len(orders[0]))
    values = bubble.values[..., own[:, None], own]
    images = (values[..., order, :][..., order] for order in orders)
    if all(np.abs(image - values).max() <= ALIKE * np.abs(values).max() for image in images):
        return orders
    first = np.flatnonzero((np.array(orders) != own).any(axis=0))[0]
    return [order for order in orders if order[first] == first]


def _first_alike(orders: Orders) -> tuple[int, ...]:
    """Returns for each orbital the first one into which a permutation turns it."""
    return tuple(np.min(orders, axis=0).tolist())
