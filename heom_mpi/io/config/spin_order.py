"""Which of a Wannier model's spinors has which spin."""

import numpy as np
from scipy.linalg import block_diag

from heom_mpi._types import IntArray
from heom_mpi.errors import InputError
from heom_mpi.io.formats.notices import Notify
from heom_mpi.physics.lattice.tight_binding import TightBinding
from heom_mpi.physics.model.spin_orbit import spin_reversal

# Violations of time reversal, over the largest hopping:
REVERSIBLE = 0.01  # this is no more than rounding
NOISY = 0.1  # this may still be the noise of Wannier functions
CLEARER = 4  # the right order violates time reversal this many times less than any other
ASK = 'set lattice.spin_order to "alternating", as Wannier90 writes them, or to "up_first"'


def spin_up_first(
    model: TightBinding, sites: list[IntArray], ligands: IntArray, given: str | None, notify: Notify
) -> IntArray:
    """Returns the functions of each site and then the ligands, each with all of spin up first.

    Without a ``given`` order, time reversal must tell it. Only hoppings between cells count for
    that, since an exchange field in one order looks like a crystal field in another.
    """
    groups = [*sites, ligands]
    orders = {"alternating": [np.append(own[::2], own[1::2]) for own in groups]}
    half = model.size // 2
    paired = [np.append(own[own < half], own[own < half] + half) for own in groups]
    if all(set(own) == set(pairs) for own, pairs in zip(groups, paired, strict=True)):
        orders["up_first"] = paired
    elif all(
        (up % 2 == 0).all() and (down == up + 1).all()
        for up, down in (np.split(own, 2) for own in orders["alternating"])
    ):
        # The sites are counted as if spins alternated.
        orders["renumbered"] = [own // 2 + half * (own % 2) for own in orders["alternating"]]
    orders["by_site"] = groups
    between_cells = {name: _violation(model, order, False) for name, order in orders.items()}

    if given == "up_first" and given not in orders:
        if between_cells.get("renumbered", np.inf) > max(REVERSIBLE, min(between_cells.values())):
            raise InputError(
                'with lattice.spin_order = "up_first", each of lattice.sites must hold function '
                f"N together with its spin down, N + {half}"
            )
        listed = [(own + 1).tolist() for own in orders["renumbered"][:-1]]
        notify(f"with all of spin up first, the sites are the functions {listed}")
        given = "renumbered"
    if given:
        return np.concatenate(orders[given])

    best = min(between_cells, key=lambda name: max(between_cells[name], REVERSIBLE))
    rivals = [name for name in orders if _differ(model, orders[name], orders[best])]
    reversible = [n for n in (best, *rivals) if _violation(model, orders[n], True) <= REVERSIBLE]
    is_usual = best == "alternating" and reversible == [best]
    is_clear = between_cells[best] <= NOISY and all(
        between_cells[name] > CLEARER * max(between_cells[best], REVERSIBLE) for name in rivals
    )
    if best == "renumbered":
        raise InputError(
            f"by time reversal, it lists all of spin up first, unlike the sites; {ASK}"
        )
    if rivals and not (is_usual or is_clear):
        raise InputError(f"time reversal does not tell the order of its spinors; {ASK}")
    if best != "alternating":
        notify("by time reversal, each site lists all of spin up and then spin down")
    return np.concatenate(orders[best])


def _violation(model: TightBinding, groups: list[IntArray], with_home_cell: bool) -> float:
    """Returns max |T H(R)* T† - H(R)| over the largest hopping, if each group has spin up first."""
    order = np.concatenate(groups)
    hoppings = model.hoppings[:, order[:, None], order]
    reversal = block_diag(*(spin_reversal(len(own) // 2) for own in groups))
    changes = np.abs(reversal @ hoppings.conj() @ reversal.T - hoppings)
    away = model.cells.any(axis=1)
    return float(changes[away | with_home_cell].max() / np.abs(hoppings[away]).max())


def _differ(model: TightBinding, groups: list[IntArray], others: list[IntArray]) -> bool:
    """Returns whether two orders give different models. The spins of the ligands do not matter."""
    first, second = np.concatenate(groups), np.concatenate(others)
    if np.array_equal(np.concatenate(groups[:-1]), np.concatenate(others[:-1])):
        return False
    hoppings = model.hoppings
    return not np.allclose(hoppings[:, first[:, None], first], hoppings[:, second[:, None], second])
