"""Expand a ``[sweep]`` table into points, and group them into tasks."""

import copy
import itertools
import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from heom_mpi.config import schema
from heom_mpi.config.tables import Config, assign
from heom_mpi.errors import InputError, errors_in
from heom_mpi.storage.files import make_folder, write_atomically

MOST_POINTS = 100_000
SAMPLED_POINTS = 12  # whose size is predicted; each costs a fit
MANIFEST = "sweep.json"


@dataclass(frozen=True, kw_only=True)
class Point:
    """``after`` is the number of the point whose solution this one starts from."""

    number: int
    task: int
    values: dict[str, Any]
    direction: str = ""
    after: int | None = None

    @property
    def file(self) -> str:
        return point_file(self.number)


def point_file(number: int) -> str:
    return f"point-{number:05d}.h5"


@dataclass(frozen=True, eq=False)
class Sweep:
    """A task is one independent point, or one whole chain.

    The chained key comes first in ``keys``.
    """

    base: Config
    keys: list[str]
    points: list[Point]

    @classmethod
    def of(cls, base: Config) -> "Sweep":
        with errors_in(base.name):
            if not isinstance(table := base.raw.get("sweep"), dict):
                raise InputError("has no [sweep] table")
            options = {key: table[key] for key in ("chain", "direction") if key in table}
            axes = dict(_axes({key: value for key, value in table.items() if key not in options}))
            if not axes:
                raise InputError('sweep: names no key; write, for example, "model.U" = [2, 3, 4]')
            if math.prod(map(len, axes.values())) > MOST_POINTS:
                raise InputError(f"sweep: has more than the limit of {MOST_POINTS:,} points")
            keys, points = _points(axes, options, "lattice" in base.raw)
        sweep = cls(base=base, keys=keys, points=points)
        for point in points:
            sweep.config(point, None)
        return sweep

    @property
    def tasks(self) -> int:
        return self.points[-1].task + 1

    def config(self, point: Point, folder: Path | None) -> Config:
        """With the sweep's folder, a chained point starts from the result before it."""
        raw = copy.deepcopy(
            {name: table for name, table in self.base.raw.items() if name != "sweep"}
        )
        with errors_in(self.base.name):
            for key, value in point.values.items():
                assign(raw, key, value)
            if point.after is not None and folder is not None:
                assign(raw, "dmft.start", str((folder / point_file(point.after)).resolve()))
        return Config.of(raw, self.base.name, self.base.folder)

    def sample(self) -> list[Config]:
        """The configs at the ends of each key's values, and of a spread of other points."""
        chosen = self.points[:: -(-len(self.points) // SAMPLED_POINTS)] + self.points[-1:]
        for key in self.keys:
            numeric = [p for p in self.points if isinstance(p.values[key], int | float)]
            numeric.sort(key=lambda point: point.values[key])
            chosen += numeric[:1] + numeric[-1:]
        return [self.config(point, None) for point in {p.number: p for p in chosen}.values()]

    def register(self, folder: Path, config: Path, overrides: list[str], force: bool) -> None:
        """Write the list of points, or make sure that the folder already has this very list."""
        points = json.loads(json.dumps([vars(point) for point in self.points]))
        if (folder / MANIFEST).exists() and not force and read_manifest(folder)["points"] != points:
            raise InputError(
                f"{folder}: holds another sweep; use a new folder, or --force to start afresh"
            )
        make_folder(folder)
        content = {
            "config": str(config.resolve()),
            "set": overrides,
            "keys": self.keys,
            "points": points,
        }
        write_atomically(folder / MANIFEST, json.dumps(content).encode())


def read_manifest(folder: Path) -> dict[str, Any]:
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
        return {key: manifest[key] for key in ("config", "set", "keys", "points")}
    except OSError as error:
        raise InputError(
            f"{folder}: is not a sweep's folder ({MANIFEST}: {error.strerror})"
        ) from None
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{folder / MANIFEST}: is damaged; run the sweep with --force") from None


def _axes(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, list[Any]]]:
    """Both "model.U" and model.U, which TOML nests, name the key."""
    for name, given in table.items():
        key = prefix + name
        if isinstance(given, dict) and ("." not in key or key.rpartition(".")[2].isdigit()):
            yield from _axes(given, f"{key}.")
            continue
        with errors_in(f"sweep.{key}"):
            if "." not in key:
                raise InputError(
                    "must be chain, direction, or a key with its table, such as model.U"
                )
            parser = schema.parser_of(key.partition(".")[0], key.rpartition(".")[2])
            values = _range(given) if isinstance(given, dict) else given
            if not isinstance(values, list) or not values:
                raise InputError(
                    "must be a list, or a range {start, stop, step} or {start, stop, count}"
                )
            for value in values:
                parser(value)
        yield key, values


def _range(given: dict[str, Any]) -> list[float]:
    """The stop is included.

    Values are rounded, so that steps of 0.1 give 4.3 and not 4.300000001.
    """
    geometric = schema.choice("linear", "log")(given.get("spacing", "linear")) == "log"
    if set(given) - {"spacing"} not in ({"start", "stop", "step"}, {"start", "stop", "count"}):
        raise InputError("a range needs start, stop, and either step or count")
    start, stop = (
        (schema.POSITIVE if geometric else schema.number())(given[k]) for k in ("start", "stop")
    )
    if "count" in given:
        count = schema.whole(2, MOST_POINTS)(given["count"])
        step = (stop - start) / (count - 1)
    else:
        step = schema.number()(given["step"])
        if geometric or not step or not 0 <= (stop - start) / step < MOST_POINTS:
            raise InputError(
                f"step must lead from start to stop in under {MOST_POINTS:,} even steps"
            )
        count = int((stop - start) / step + 1e-9) + 1
    if geometric:
        return [float(f"{start * (stop / start) ** (k / (count - 1)):.12g}") for k in range(count)]
    digits = 11 - math.floor(math.log10(max(abs(start), abs(stop), 1e-300)))
    return [round(start + k * step, digits) + 0.0 for k in range(count)]


def _points(
    axes: dict[str, list[Any]], options: dict[str, Any], is_lattice: bool
) -> tuple[list[str], list[Point]]:
    chain = options.get("chain")
    with errors_in("sweep.direction"):
        direction = (
            schema.choice("up", "down", "both")(options["direction"])
            if "direction" in options
            else ""
        )
        if direction and chain is None:
            raise InputError("needs sweep.chain")
    legs: list[tuple[str, dict[str, Any]]] = [("", {})]
    if chain is not None:
        with errors_in("sweep.chain"):
            if schema.text(chain) not in axes:
                raise InputError(f"{chain!r} is not swept; {schema.suggestion(chain, axes)}")
            if not is_lattice:
                raise InputError("needs a [lattice]: one impurity solve has no start")
            rising = sorted(map(schema.number(), axes[chain])) if direction else axes[chain]
        up = (
            [("up" if direction else "", {chain: value}) for value in rising]
            if direction != "down"
            else []
        )
        legs = up + [
            ("down", {chain: value}) for value in rising[::-1] if direction in ("down", "both")
        ]
    others = [key for key in axes if key != chain]
    points: list[Point] = []
    for task, values in enumerate(itertools.product(*(axes[key] for key in others))):
        for position, (way, own) in enumerate(legs):
            after = len(points) - 1 if position else None
            keys = own | dict(zip(others, values, strict=True))
            points.append(
                Point(number=len(points), task=task, values=keys, direction=way, after=after)
            )
    return sorted(axes, key=lambda key: key != chain), points


def parse_tasks(text: str, count: int) -> list[int]:
    """A list such as 0,3,5-7."""
    tasks: list[int] = []
    for part in text.split(","):
        ends = part.strip().split("-")
        if (
            len(ends) > 2
            or not all(end.isdecimal() for end in ends)
            or not int(ends[0]) <= int(ends[-1]) < count
        ):
            raise InputError(
                f"task {part!r} does not exist; this sweep has the tasks 0 to {count - 1}"
            )
        tasks += range(int(ends[0]), int(ends[-1]) + 1)
    return sorted(set(tasks))


def format_tasks(tasks: list[int]) -> str:
    runs = [
        [task for _, task in run]
        for _, run in itertools.groupby(enumerate(tasks), lambda p: p[1] - p[0])
    ]
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
