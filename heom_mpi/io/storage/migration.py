"""Checkpoints of earlier commits, brought to the names and the layout of today's ``LoopState``.

Commits 8f86251 and 081941d stored loose arrays and values. Commit 891a347 and later ones store
records, by the names of their classes and fields.
"""

import json
from dataclasses import fields, replace
from typing import Any

import numpy as np

from heom_mpi._types import Array
from heom_mpi.accuracy.approximation import Step
from heom_mpi.accuracy.ladder import Ladder
from heom_mpi.accuracy.tolerances import Resolution
from heom_mpi.dmft.lattice_problem import LatticeProblem
from heom_mpi.dmft.mixing import Mixing
from heom_mpi.dmft.state import LoopState
from heom_mpi.heom.hierarchy.index_rule import IndexRule
from heom_mpi.heom.impurity.problem import Settings
from heom_mpi.heom.selection.sets import Selection
from heom_mpi.heom.truncation.effect import ByEffect
from heom_mpi.heom.truncation.interface import Truncation
from heom_mpi.heom.truncation.kinds import truncation_for
from heom_mpi.heom.truncation.weight import ByWeight
from heom_mpi.physics.bath.modes import Modes

# Today's name of each stored record or field that has been renamed. A field is listed under the
# name that its record had at the time. No old name may be used again.
NEW_NAMES = {
    "WholeLevels": "WholeTiers",
    "SelectedLevels": "SelectedTiers",
    "ByLevel.climbs": "is_refinable",
    "ByWeight.climbs": "is_refinable",
    "ByEffect.climbs": "is_refinable",
    "WholeLevels.climbs": "is_refinable",
    "SelectedLevels.climbs": "is_refinable",
    "LoopState.granted": "earlier_iterations",
    "Mixing.levels": "potential_count",
}


def record_name(stored: str) -> str:
    """Returns today's name of a stored record."""
    return NEW_NAMES.get(stored, stored)


def renamed_fields(record: str, stored: dict[str, Any]) -> dict[str, Any]:
    """Returns the stored fields of a record under today's names. ``record`` is its stored name."""
    return {NEW_NAMES.get(f"{record}.{name}", name): value for name, value in stored.items()}


def with_potentials(record: dict[str, Any], setup: LatticeProblem) -> dict[str, Any]:
    """Returns the JSON of a ``LoopState``, with mu and V_dc of commit 891a347 as ``potentials``.

    Its ``drifts`` were the changes of V_dc from that in the models. The slopes are measured anew.
    """
    stored = dict(record["of"])
    if "potentials" in stored:
        return record
    # That commit may have grouped a cell's sites into more or fewer shells.
    drifts = np.resize(stored.pop("drifts", None) or 0.0, len(setup.shells))
    values = setup.potentials.double_counting + drifts
    potentials = {"mu": stored.pop("mu"), "double_counting": values.tolist()}
    stored.pop("ligands", None)
    stored.pop("compressibility", None)
    return record | {"of": stored | {"potentials": {"record": "Potentials", "of": potentials}}}


def from_loose_arrays(
    arrays: dict[str, Array], setup: LatticeProblem, settings: Settings
) -> LoopState:
    """Returns the loop's state from a checkpoint of commit 8f86251 or 081941d."""
    values = json.loads(arrays["values"].tobytes())
    gamma = arrays["gamma"]
    refinement = values.get("refinement", {"obstacle": values.get("obstacle")})
    ladder = Ladder(
        rung=(_truncation(values, arrays, truncation_for(setup.shells[0].model, settings)),),
        resolution=Resolution(**renamed_fields("Resolution", refinement.get("resolution", {}))),
        below=tuple((_under(f"rung {number} ", arrays),) for number in range(values["rungs"])),
        tried={
            name: tuple(sizes) for name, sizes in refinement.get("earlier", {}).items() if sizes
        },
        obstacle=refinement["obstacle"],
    )
    # The first commit has mu at the end of these vectors, and did not widen its mesh for a filling.
    mixing = Mixing(
        last=tuple(row[: gamma.size] for row in arrays["last"]),
        moves=tuple(row[: gamma.size] for row in arrays["moves"]),
        changes=tuple(row[: gamma.size] for row in arrays["changes"]),
        slowest_mode=values["slowest_mode"],
        slopes_seen=values.get("slopes_seen", 0),
    )
    lacking = len(replace(setup, resolution=ladder.resolution).mesh.omega) - len(gamma)
    if lacking:
        gamma = np.pad(gamma, ((lacking // 2, lacking // 2), (0, 0)), "edge")
        ladder = replace(ladder, below=())
        mixing = mixing.without_history()
    columns = [column.name for column in fields(Step)]  # these rows lack the later ones
    return LoopState(
        gamma=gamma,
        potentials=replace(setup.potentials, mu=values["mu"]),
        ladder=ladder,
        searching=values["searching"],
        mixing=mixing,
        is_final=values["final"],
        residuals=tuple(values["residuals"]),
        history=tuple(Step(**dict(zip(columns, row, strict=False))) for row in values["history"]),
        earlier_iterations=values.get("granted", 0),
    )


def _truncation(values: dict[str, Any], arrays: dict[str, Array], fresh: Truncation) -> Truncation:
    """Returns the stored truncation, or the ``fresh`` one if the config fixes its depth.

    A loop that began by weight goes on so, whatever the default is now.
    """
    if not fresh.is_refinable:
        return fresh
    truncation: Truncation = ByEffect() if values.get("selected") else ByWeight()
    if values.get("indices"):
        saved = _under("selection ", arrays)
        depth, threshold, unknowns, converged = saved["numbers"].tolist()
        selection = Selection(
            rule=_rule(values["indices"]),
            sets=_under("set ", saved),
            baths=_modes(saved),
            depth=depth,
            threshold=threshold,
            surroundings=saved["surroundings"],
            density=saved["density"],
            unknowns=round(unknowns),
            converged=bool(converged),
        )
        truncation = ByEffect(selection=selection)
    rule = _rule(values["truncation"]) if values["truncation"] else None
    modes = _modes(_under("basis ", arrays))
    least = values["rung"] if values.get("pinned") else 0.0
    return replace(truncation, depth=values["rung"], least_depth=least, rule=rule, modes=modes)


def _under(prefix: str, arrays: dict[str, Array]) -> dict[str, Array]:
    """Returns the arrays whose names begin with the prefix, by the rest of their names."""
    return {
        key.removeprefix(prefix): part for key, part in arrays.items() if key.startswith(prefix)
    }


def _rule(saved: dict[str, Any]) -> IndexRule:
    """Returns the index rule of a stored dictionary."""
    blocks = tuple(map(tuple, saved["blocks"]))
    costs = tuple(map(tuple, saved["costs"]))
    return IndexRule(blocks=blocks, costs=costs, cost_limit=saved["budget"], whole=saved["whole"])


def _modes(arrays: dict[str, Array]) -> tuple[Modes, ...]:
    """Returns the modes that are stored as "bath 0", "bath 1" and so on."""
    count = sum(name.endswith(" rates") for name in _under("bath ", arrays))
    baths = (_under(f"bath {number} ", arrays) for number in range(count))
    return tuple(Modes(**renamed_fields("Modes", bath)) for bath in baths)
