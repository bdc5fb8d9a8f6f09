"""The sketches of the method. They show no measured numbers."""

from collections.abc import Callable
from itertools import combinations
from pathlib import Path
from typing import Any

from heom_mpi.results.panels import panels

Modes = tuple[int, ...]
KEPT, NEIGHBOUR, LEFT_OUT = "#9ecae1", "#fdd0a2", "white"
SELECTED = {(), (1,), (2,), (3,), (4,), (1, 2), (1, 4), (1, 2, 4)}
# Each step's name, its length, and whether only rank 0 works in it.
STEPS = (
    ("1. fit,\nsteady state", 2.2, True),
    ("2. broadcast", 1.5, False),
    ("3. scatter", 1.3, False),
    ("4. solve", 4.0, False),
    ("5. gather", 1.3, False),
    ("Σ, next\nbath", 1.2, True),
)


def _operators(axis: Any, colour: Callable[[Modes], str], size: float) -> None:
    """All sets of four modes, by tier, each joined to those with one mode more."""
    places: dict[Modes, tuple[float, float]] = {}
    for tier in range(5):
        row = list(combinations(range(1, 5), tier))
        places |= {modes: (k - (len(row) - 1) / 2, -tier) for k, modes in enumerate(row)}
    for fewer, more in combinations(places, 2):
        if len(more) == len(fewer) + 1 and set(fewer) < set(more):
            shade = "0.4" if colour(fewer) == colour(more) == KEPT else "0.88"
            axis.plot(*zip(places[fewer], places[more], strict=True), color=shade, lw=0.8)
    for modes, place in places.items():
        box = {"boxstyle": "round", "fc": colour(modes), "ec": "0.5"}
        name = "".join(map(str, modes)) or "ρ"
        axis.text(*place, name, ha="center", va="center", size=size, bbox=box)
    axis.set(xlim=(-3.1, 3.1), ylim=(-4.4, 0.4))
    axis.axis("off")


def hierarchy(path: Path) -> None:
    figure, (axis,) = panels(1, 1)
    _operators(axis, lambda _: KEPT, 10)
    for tier in range(5):
        axis.text(-4.2, -tier, f"tier {tier}", va="center")
    axis.set(xlim=(-4.3, 3.1), title="An ADO for each set of modes")
    figure.savefig(path)


def truncations(path: Path) -> None:
    def by_effect(modes: Modes) -> str:
        is_near = any(len(set(modes) ^ set(member)) == 1 for member in SELECTED)
        return KEPT if modes in SELECTED else NEIGHBOUR if is_near else LEFT_OUT

    ways: dict[str, Callable[[Modes], str]] = {
        "By tier": lambda modes: KEPT if len(modes) <= 3 else LEFT_OUT,
        "By weight: mode 1 is the strongest": lambda modes: KEPT if sum(modes) <= 7 else LEFT_OUT,
        "By effect: orange ones are tested next": by_effect,
    }
    figure, axes = panels(1, 3)
    for axis, (title, colour) in zip(axes, ways.items(), strict=True):
        _operators(axis, colour, 13)
        axis.set_title(title, size=15)
    figure.savefig(path, dpi=70)


def five_steps(path: Path) -> None:
    figure, (axis,) = panels(1, 1, height=2.2)
    figure.set_figwidth(8)
    start = 0.0
    for name, length, is_alone in STEPS:
        solves = name.startswith("4")
        for rank in range(1 if is_alone else 3):
            colour = KEPT if is_alone or solves else NEIGHBOUR
            axis.barh(-rank, length - 0.06, 0.7, left=start, color=colour)
            points = ", ".join(f"ω{digit}" for digit in "₁₂₃₄₅₆₇₈₉"[rank::3]) * solves
            axis.text(start + length / 2, -rank, points, ha="center", va="center")
        axis.text(start + length / 2, 0.5, name, ha="center", va="bottom")
        start += length
    axis.set(xticks=[], xlabel="time →", ylim=(-2.5, 1.4))
    axis.set_yticks([0, -1, -2], [f"rank {rank}" for rank in range(3)])
    axis.spines[:].set_visible(False)
    figure.savefig(path, dpi=90)


def draw_all(folder: Path) -> None:
    for draw in (hierarchy, truncations, five_steps):
        draw(folder / f"{draw.__name__.replace('_', '-')}.png")
