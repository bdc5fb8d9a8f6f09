"""A result in words, and as JSON."""

import json
import math
from typing import Any

import numpy as np

from heom_mpi.results.basis import solved_levels
from heom_mpi.results.peak import peak_of
from heom_mpi.results.result import FINAL, HEADLINE, Result, bath_notes, total_seconds

# The other observables are each site's own.
OF_THE_CELL = ("mu", "cell_filling", "band_filling", "charge_order", "total_energy")


def summary(result: Result) -> str:
    """Returns the text that run and show print: verdict, observables, budget, checks and cost."""
    lines = ["converged"] if result.converged else [f"NOT CONVERGED: {p}" for p in result.problems]
    shown = [name for name in HEADLINE if name in result.observables and name not in FINAL]
    if not result.has_spectra:
        lines += ["at t = 0", *_observable_lines(result, shown)]
    elif "cell" in result.details:
        lines += _observable_lines(result, [name for name in shown if name in OF_THE_CELL])
        lines += _cell_lines(result, [name for name in shown if name not in OF_THE_CELL])
    else:
        lines += _site_lines(result, [name for name in shown if name != "cell_filling"])
    for name, parts in result.response.items():
        lines += _response_lines(name, parts)
    lines += [f"  {'note':<18}{remark}" for remark in result.details.get("remarks", {}).values()]
    for title, key in (("error budget", "budget"), ("error band of A", "spectrum_budget")):
        if result.has_spectra:  # or else the only budget is that of the transient
            lines += _budget_lines(title, result.error.get(key, {}))
    lines += [f"  {'bath':<18}{note}" for note in bath_notes(result)]
    if result.checks:
        passed = sum(value <= limit for value, limit in result.checks.values())
        name, (value, _) = max(result.checks.items(), key=lambda item: item[1][0])
        lines.append(
            f"  {'checks':<18}{passed} of {len(result.checks)} passed; "
            f"largest violation {value:.0e} ({name})"
        )
    if result.dynamics:
        lines += _dynamics_lines(result)
    if "timing" in result.details:
        unknowns = result.details["hierarchy"]["unknowns"]
        seconds = total_seconds(result)
        memory = result.details["timing"]["peak_memory"].max() / 1e6
        lines.append(
            f"  {'cost':<18}{unknowns:,} unknowns, {seconds:.1f} s, {memory:.0f} MB per rank"
        )
    return "\n".join(lines)


def _observable_lines(result: Result, names: list[str]) -> list[str]:
    """Returns a line for each named observable, with its error."""
    return [_line(name, result.observables[name], result.error.get(name)) for name in names]


def _site_lines(site: Result, names: list[str]) -> list[str]:
    """Returns the lines of a site's named observables, and of the diagonal of Im G(i w_0)."""
    lowest = np.diagonal(site.matsubara.G[:, 0], axis1=1, axis2=2).imag
    errors = np.diagonal(site.error["G"][:, 0], axis1=1, axis2=2)
    lines = [*_observable_lines(site, names), _line("Im G(i w_0)", lowest, errors)]
    if "filling" in names and "solved_basis" in site.details:
        solved = site.details["solved_basis"]
        lines.append("  electrons in the solved basis")
        for name, flavours in solved_levels(solved).items():
            totals = (solved[key][flavours].sum() for key in ("occupations", "occupations_error"))
            lines.append(_line(f"  {name} ", *totals))
    return lines


def _response_lines(name: str, parts: dict[str, Any]) -> list[str]:
    """Returns the lines of a local chi(0), and of chi(q) where it is nearest to an instability."""
    lines = []
    if "static" in parts:
        error = np.interp(0.0, parts["omega"], parts["chi_error"])
        lines.append(_line(f"chi_{name}(0)", np.real(parts["static"]), error))
    if "chi_q" in parts:
        peak = peak_of(parts)
        q = ", ".join(f"{number:.4g}" for number in parts["q"][peak])
        line = _line(f"chi_{name}(q)", parts["chi_q"][peak], parts["chi_q_error"][peak])
        lines.append(f"{line} at q = ({q}), the peak among {len(parts['q']):,} points")
    return lines


def _dynamics_lines(result: Result) -> list[str]:
    """Returns the observables of a transient's last time, and the budget of its largest errors."""
    times = result.dynamics["time"]
    lines = [f"at t = {times[-1]:g}, the last of {len(times):,} times"]
    for name in FINAL:
        lines.append(
            _line(name.removeprefix("final_"), result.observables[name], result.error[name])
        )
    return lines + _budget_lines("error in time", result.dynamics["budget"])


def _cell_lines(result: Result, names: list[str]) -> list[str]:
    """Returns the ligands' filling, and each site's double counting and named observables.

    A site that was solved as another one shows only the magnetization, and G.
    """
    cell = result.details["cell"]
    lines = []
    if "ligands" in cell and "band_filling" not in result.observables:
        ligands = cell["ligands"]
        errors = ligands.get("occupations_error")
        errors = None if errors is None else errors.sum(axis=0)
        lines.append(_line("ligands' filling", ligands["occupations"].sum(axis=0), errors))
    for number, (site, solved_as) in enumerate(
        zip(result.sites, cell["solved_as"], strict=True), 1
    ):
        is_copy = solved_as != number
        lines.append(f"site {number}, solved as site {solved_as}" if is_copy else f"site {number}")
        error = cell.get("double_counting_error", np.zeros(len(result.sites)))[number - 1]
        if potential := cell["double_counting"][number - 1]:
            lines.append(_line("double counting", potential, error or None))
        lines += _site_lines(site, ["magnetization"] if is_copy else names)
    return [*lines, "site 1, in detail"]


def _budget_lines(title: str, sizes: dict[str, float]) -> list[str]:
    """Returns an error budget's parts that are not zero, largest first, four to a line."""
    names = sorted((name for name in sizes if sizes[name] > 0), key=lambda name: -sizes[name])
    parts = [f"{name} {sizes[name]:.1e}" for name in names]
    rows = (", ".join(parts[first : first + 4]) for first in range(0, len(parts), 4))
    return [f"  {'' if number else title:<18}{row}" for number, row in enumerate(rows)]


def _line(name: str, value: Any, error: Any) -> str:
    """Returns a line with each value and its own error. Values that all agree stand once."""
    values = np.ravel(value)
    errors = np.broadcast_to(np.ravel(np.nan if error is None else error), values.shape)
    if np.allclose(values, values[0], rtol=1e-9):
        values, errors = values[:1], errors.max(keepdims=True)
    texts = [f"{0.0 if abs(number) < 1e-13 else number:.6g}" for number in values]
    if np.isfinite(errors).all():
        texts = [f"{text} +- {own:.1e}" for text, own in zip(texts, errors, strict=True)]
    elif error is not None:
        texts[-1] += " (no error estimate yet)"
    return f"  {name:<17} {', '.join(texts)}"


def as_json(result: Result) -> str:
    """Returns what show --json prints. Of a function's error, it has only the largest value."""
    errors = {
        name: np.max(value, initial=0) if name in ("G", "Sigma", "A", "scattering") else value
        for name, value in result.error.items()
    }
    content = {
        "converged": result.converged,
        "problems": list(result.problems),
        "observables": result.observables,
        "error": errors,
        "checks": {
            name: {"value": pair[0], "limit": pair[1]} for name, pair in result.checks.items()
        },
        "sites": [
            {
                "observables": site.observables,
                "error": {n: site.error.get(n) for n in site.observables},
            }
            for site in result.sites
        ],
        "iterations": len(result.history["iteration"]),
        "static_susceptibility": {
            name: np.real(parts["static"])
            for name, parts in result.response.items()
            if "static" in parts
        },
        "chi_q": {
            name: {key: parts[key] for key in ("q", "chi_q", "chi_q_error", "unstable")}
            for name, parts in result.response.items()
            if "chi_q" in parts
        },
        "remarks": result.details.get("remarks", {}),
        "solved_basis": {
            name: value
            for name, value in result.details.get("solved_basis", {}).items()
            if name in ("j", "occupations", "occupations_error")
        },
        "dynamics": {
            name: result.dynamics[name] for name in ("budget", "hierarchy") if result.dynamics
        },
        "bath": result.details.get("bath", {}),
        "timing": result.details.get("timing", {}),
        "config": json.loads(result.details.get("config", "{}")),
    }
    return json_text(content)


def json_text(content: Any) -> str:
    """Returns strict, indented JSON of content that may hold NumPy's arrays and infinities."""
    return json.dumps(_plain(content), indent=2, allow_nan=False)


def _plain(value: Any) -> Any:
    """Returns the value with lists for arrays and None for inf and NaN, which JSON lacks."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
