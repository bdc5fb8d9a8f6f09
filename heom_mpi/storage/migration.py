"""The loop's state in the checkpoints of commits 8f86251, 081941d and 891a347."""

import json
from dataclasses import fields, replace
from typing import Any

import numpy as np

from heom_mpi._types import Array
from heom_mpi.accuracy.approximation import Step
from heom_mpi.accuracy.ladder import Ladder
from heom_mpi.accuracy.tolerances import Resolution
from heom_mpi.bath.modes import Modes
from heom_mpi.dmft.lattice_problem import LatticeProblem
from heom_mpi.dmft.mixing import Mixing
from heom_mpi.dmft.state import LoopState
from heom_mpi.hierarchy.index_rule import IndexRule
from heom_mpi.impurity.problem import Settings
from heom_mpi.selection.sets import Selection
from heom_mpi.truncation.effect import ByEffect
from heom_mpi.truncation.interface import Truncation
from heom_mpi.truncation.kinds import truncation_for
from heom_mpi.truncation.weight import ByWeight


def with_potentials(record: dict[str, Any], setup: LatticeProblem) -> dict[str, Any]:
    """Returns the JSON of a ``LoopState``, with mu and V_dc of commit 891a347 as ``potentials``.

    Its ``drifts`` were the changes of V_dc from that in the models. The slopes are measured anew.
    """
    stored = dict(record["of"])
    if "potentials" in stored:
        return record
    values = np.add(setup.potentials.double_counting, stored.pop("drifts", None) or 0.0)
    potentials = {"mu": stored.pop("mu"), "double_counting": values.tolist()}
    stored = {
        key: item for key, item in stored.items() if key not in ("ligands", "compressibility")
    }
    return record | {"of": stored | {"potentials": {"record": "Potentials", "of": potentials}}}


def migrated(arrays: dict[str, Array], setup: LatticeProblem, settings: Settings) -> LoopState:
    values, gamma = json.loads(arrays["values"].tobytes()), arrays["gamma"]
    refinement = values.get("refinement", {"obstacle": values.get("obstacle")})
    ladder = Ladder(
        rung=(_truncation(values, arrays, truncation_for(setup.shells[0].model, settings)),),
        resolution=Resolution(**refinement.get("resolution", {})),
        below=tuple((_under(f"rung {number} ", arrays),) for number in range(values["rungs"])),
        tried={
            name: tuple(sizes) for name, sizes in refinement.get("earlier", {}).items() if sizes
        },
        obstacle=refinement["obstacle"],
    )
    # The first commit has mu at the end of these vectors, and did not widen its mesh for a filling.
    vectors: dict[str, Any] = {
        n: tuple(row[: gamma.size] for row in arrays[n]) for n in ("last", "moves", "changes")
    }
    if lacking := len(replace(setup, resolution=ladder.resolution).mesh.omega) - len(gamma):
        gamma = np.pad(gamma, ((lacking // 2, lacking // 2), (0, 0)), "edge")
        ladder, vectors = replace(ladder, below=()), {}
    columns = [column.name for column in fields(Step)]  # these rows lack the later ones
    same = ("searching", "granted")
    return LoopState(
        gamma=gamma,
        potentials=replace(setup.potentials, mu=values["mu"]),
        ladder=ladder,
        mixing=Mixing(
            slowest_mode=values["slowest_mode"], slopes_seen=values.get("slopes_seen", 0), **vectors
        ),
        is_final=values["final"],
        residuals=tuple(values["residuals"]),
        history=tuple(Step(**dict(zip(columns, row, strict=False))) for row in values["history"]),
        **{name: values[name] for name in same if name in values},
    )


def _truncation(values: dict[str, Any], arrays: dict[str, Array], fresh: Truncation) -> Truncation:
    """A loop that began by weight goes on so, whatever the default is now."""
    if not fresh.climbs:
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
    rule, modes = (
        values["truncation"] and _rule(values["truncation"]),
        _modes(_under("basis ", arrays)),
    )
    least = values["rung"] * values.get("pinned", False)
    return replace(truncation, depth=values["rung"], least_depth=least, rule=rule, modes=modes)


def _under(prefix: str, arrays: dict[str, Array]) -> dict[str, Array]:
    return {
        key.removeprefix(prefix): part for key, part in arrays.items() if key.startswith(prefix)
    }


def _rule(saved: dict[str, Any]) -> IndexRule:
    blocks, costs = (tuple(map(tuple, saved[key])) for key in ("blocks", "costs"))
    return IndexRule(blocks=blocks, costs=costs, cost_limit=saved["budget"], whole=saved["whole"])


def _modes(arrays: dict[str, Array]) -> tuple[Modes, ...]:
    count = sum(name.endswith(" rates") for name in _under("bath ", arrays))
    return tuple(Modes(**_under(f"bath {number} ", arrays)) for number in range(count))
