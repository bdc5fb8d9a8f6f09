"""Expand a ``[sweep]`` table into points, and group them into tasks."""

import copy
import itertools
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from heom_mpi.errors import InputError, errors_in
from heom_mpi.io.config import schema
from heom_mpi.io.config.consistency import TEMPERATURES
from heom_mpi.io.config.fingerprint import START, START_CONTENT
from heom_mpi.io.config.tables import Config, assign

MOST_POINTS = 100_000
SAMPLED_POINTS = 12  # whose size is predicted; each costs a fit
OPTIONS = ("chain", "direction", "together")  # the entries of [sweep] that are not swept keys

Values = dict[str, Any]  # of some swept keys


@dataclass(frozen=True, kw_only=True)
class Point:
    """One run of a sweep, with the ``values`` of the swept keys. Its ``number`` names its file.

    In a chain, ``after`` is the number of the point that it starts from, and ``direction`` is "up"
    or "down" if the sweep has one. ``sweep.json`` stores these fields by their names.
    """

    number: int
    task: int
    values: dict[str, Any]
    direction: str = ""
    after: int | None = None

    @property
    def file(self) -> str:
        """Returns the name of the point's result in the sweep's folder."""
        return point_file(self.number)

    def __str__(self) -> str:
        values = ", ".join(f"{key} = {value!r}" for key, value in self.values.items())
        return f"{values}, {self.direction}" if self.direction else values


def point_file(number: int) -> str:
    """Returns the name of the result of the point with this number."""
    return f"point-{number:05d}.h5"


class ChainedConfig(Config):
    """The config of a point that starts from another point of its sweep."""

    def physics(self) -> dict[str, Any]:
        """Returns the physics with the start's name alone, since that run may go on later."""
        return {key: value for key, value in super().physics().items() if key != START_CONTENT}


@dataclass(frozen=True, eq=False)
class Sweep:
    """The points of a config's ``[sweep]`` table, numbered as in a new folder.

    ``base`` is that config. ``keys`` are the swept ones, with the chained key first. A task is one
    independent point, or one whole chain.
    """

    base: Config
    keys: list[str]
    points: list[Point]
    physics: list[dict[str, Any]]  # of each point, as if it began its chain
    inputs: set[Path]  # every file that a point reads

    @classmethod
    def of(cls, base: Config, overrides: Sequence[str] = ()) -> "Sweep":
        """Returns the checked sweep of a config that was read with these ``--set`` options."""
        with errors_in(base.name):
            table = base.raw.get("sweep")
            if not isinstance(table, dict):
                raise InputError("has no [sweep] table")
            options = {key: table[key] for key in OPTIONS if key in table}
            axes = list(_axes({key: value for key, value in table.items() if key not in options}))
            if not axes:
                raise InputError('sweep: names no key; write, for example, "model.U" = [2, 3, 4]')
            _require_separate([key for key, _ in axes], overrides, base.raw)
            keys, points = _points(dict(axes), options, "lattice" in base.raw)
        physics = []
        inputs = set()
        for point in points:
            config = point_config(base, point.values)
            physics.append(config.physics())
            inputs.update(config.inputs())
        return cls(base=base, keys=keys, points=points, physics=physics, inputs=inputs)

    @property
    def task_count(self) -> int:
        """Returns the number of tasks."""
        return self.points[-1].task + 1

    def sample(self) -> list[Config]:
        """Returns the configs of a few points, from which the largest run's size is predicted.

        They are evenly spaced in the list, or have the least or the greatest value of a key.
        """
        stride = math.ceil(len(self.points) / SAMPLED_POINTS)
        chosen = [*self.points[::stride], self.points[-1]]
        for key in self.keys:
            numeric = [p for p in self.points if isinstance(p.values[key], int | float)]
            numeric.sort(key=lambda point: point.values[key])
            if numeric:
                chosen += [numeric[0], numeric[-1]]
        distinct = {point.number: point for point in chosen}.values()
        return [point_config(self.base, point.values) for point in distinct]


def point_config(base: Config, values: Mapping[str, Any], start: Path | None = None) -> Config:
    """Returns the config with these swept values; in a chain, it begins at the file ``start``."""
    raw = copy.deepcopy({name: table for name, table in base.raw.items() if name != "sweep"})
    with errors_in(base.name):
        for key, value in values.items():
            assign(raw, key, value)
    if start is None:
        return Config.of(raw, base.name, base.folder)
    assign(raw, START, str(start.absolute()))
    return ChainedConfig.of(raw, base.name, base.folder)


def entries_set_by(key: str, tables: Mapping[str, Any]) -> set[str]:
    """Returns the entries of a checked config that a key sets, named as in its physics.

    model.beta sets model.temperature, and bath.mu sets that of every bath.
    """
    table, *_, name = key.split(".")
    if table == "model" and name in TEMPERATURES:
        return {"model.temperature"}
    if key == f"{schema.DRIVE}.{name}":
        drives = tables.get("dynamics", {}).get("drive")
        count = len(drives) if isinstance(drives, list) else 1
        return {f"{schema.DRIVE}.{number}.{name}" for number in range(count)}
    baths = tables.get("bath")
    if key == f"bath.{name}" and isinstance(baths, list):
        return {key} | {f"bath.{number}.{name}" for number in range(1, len(baths))}
    return {key.replace("bath.0.", "bath.")}


def _require_separate(keys: list[str], overrides: Sequence[str], raw: Mapping[str, Any]) -> None:
    """Raises an ``InputError`` if a swept key would overwrite another, or one of ``--set``."""
    setters: dict[str, str] = {}
    for key in (override.partition("=")[0].strip() for override in overrides):
        setters |= dict.fromkeys(entries_set_by(key, raw), f"--set {key}")
    for key in keys:
        for entry in sorted(entries_set_by(key, raw)):
            if entry in setters:
                raise InputError(
                    f"{setters[entry]} and sweep.{key}: one would overwrite the other; "
                    "give only one of them"
                )
            setters[entry] = f"sweep.{key}"


def _axes(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, list[Any]]]:
    """Yields each swept key with its checked values.

    A key may be quoted, as "model.U", or bare, in which case TOML nests it in a table.
    """
    for name, given in table.items():
        key = prefix + name
        is_table = "." not in key or key == schema.DRIVE or key.rpartition(".")[2].isdigit()
        if isinstance(given, dict) and is_table:
            yield from _axes(given, f"{key}.")
            continue
        with errors_in(f"sweep.{key}"):
            if "." not in key:
                raise InputError(
                    f"must be {', '.join(OPTIONS)}, or a key with its table, such as model.U"
                )
            parser = schema.parser_at(key)
            values = _range(given) if isinstance(given, dict) else given
            if not isinstance(values, list) or not values:
                raise InputError(
                    "must be a list, or a range {start, stop, step} or {start, stop, count}"
                )
            for value in values:
                parser(value)
        yield key, values


def _range(given: dict[str, Any]) -> list[float]:
    """Returns the values of a range {start, stop, step} or {start, stop, count}, with the stop.

    They are rounded to 12 digits, so that steps of 0.1 give 4.3 and not 4.300000001.
    """
    geometric = schema.choice("linear", "log")(given.get("spacing", "linear")) == "log"
    if set(given) - {"spacing"} not in ({"start", "stop", "step"}, {"start", "stop", "count"}):
        raise InputError("a range needs start, stop, and either step or count")
    parse_end = schema.POSITIVE if geometric else schema.number()
    start = parse_end(given["start"])
    stop = parse_end(given["stop"])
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
    # Adding 0.0 below turns -0.0 into 0.0.
    digits = 11 - math.floor(math.log10(max(abs(start), abs(stop), 1e-300)))
    return [round(start + k * step, digits) + 0.0 for k in range(count)]


def _points(
    axes: dict[str, list[Any]], options: dict[str, Any], is_lattice: bool
) -> tuple[list[str], list[Point]]:
    """Returns the swept keys, with the chained one first, and the points in the order of the tasks.

    Keys that advance together count as one. Each combination of the values that are not chained is
    a task. ``options`` has those of ``OPTIONS`` that the table gives.
    """
    chain = options.get("chain")
    direction = ""
    if "direction" in options:
        with errors_in("sweep.direction"):
            direction = schema.choice("up", "down", "both")(options["direction"])
            if chain is None:
                raise InputError("needs sweep.chain")
    with errors_in("sweep.together"):
        groups = _groups(axes, options.get("together", []))
    count = math.prod(len(axes[group[0]]) for group in groups) * (2 if direction == "both" else 1)
    if count > MOST_POINTS:
        both = " in its two directions" if direction == "both" else ""
        raise InputError(f"sweep: has more than the limit of {MOST_POINTS:,} points{both}")
    steps: list[tuple[str, Values]] = [("", {})]  # without a chain, a task is one point
    if chain is not None:
        with errors_in("sweep.chain"):
            _require_swept(chain, axes)
            if not is_lattice:
                raise InputError("needs a [lattice]: one impurity solve has no start")
            chained = next(group for group in groups if chain in group)
            if START in chained:
                raise InputError(f"would overwrite sweep.{START}, since a chain sets the starts")
            groups.remove(chained)
            chained.sort(key=lambda key: key != chain)
            steps = _chain_order(_in_step(chained, axes), chain, direction)
    points: list[Point] = []
    for task, combination in enumerate(itertools.product(*(_in_step(g, axes) for g in groups))):
        of_task = {key: value for values in combination for key, value in values.items()}
        for position, (way, of_step) in enumerate(steps):
            after = len(points) - 1 if position > 0 else None
            values = of_step | of_task
            points.append(
                Point(number=len(points), task=task, values=values, direction=way, after=after)
            )
    return list(points[0].values), points


def _require_swept(key: Any, axes: Mapping[str, list[Any]]) -> None:
    """Raises an ``InputError`` unless an option of the sweep names one of its keys."""
    if schema.text(key) not in axes:
        raise InputError(f"{key!r} is not swept; {schema.suggestion(key, axes)}")


def _groups(axes: Mapping[str, list[Any]], together: Any) -> list[list[str]]:
    """Returns the swept keys in groups that advance in step, in the order of the table.

    ``together`` lists the keys of one group, or several such lists. Any other key is alone.
    """
    if not isinstance(together, list):
        raise InputError(f'must be a list, such as ["model.U", "model.J"], not {together!r}')
    is_nested = all(isinstance(entry, list) for entry in together)
    group_of: dict[str, tuple[str, ...]] = {}
    for group in together if is_nested else [together]:
        for key in group:
            _require_swept(key, axes)
            if key in group_of:
                raise InputError(f"names {key} twice")
            group_of[key] = tuple(group)
        if len({len(axes[key]) for key in group}) > 1:
            counts = " and ".join(f"{key} has {len(axes[key])}" for key in group)
            raise InputError(f"its keys need equally many values, but {counts}")
    return [list(group) for group in dict.fromkeys(group_of.get(key, (key,)) for key in axes)]


def _in_step(group: list[str], axes: Mapping[str, list[Any]]) -> list[Values]:
    """Returns the first values of a group's keys, then their second ones, and so on."""
    rows = zip(*(axes[key] for key in group), strict=True)
    return [dict(zip(group, row, strict=True)) for row in rows]


def _chain_order(steps: list[Values], chain: str, direction: str) -> list[tuple[str, Values]]:
    """Returns the direction and the values of each point of a chain, in the order of solving.

    Without a direction the steps stay as listed. With "both" the key ``chain`` goes up, and then
    down again.
    """
    if not direction:
        return [("", values) for values in steps]
    numbered = [values | {chain: schema.number()(values[chain])} for values in steps]
    rising = sorted(numbered, key=lambda values: values[chain])
    up = [("up", values) for values in rising]
    down = [("down", values) for values in reversed(rising)]
    return {"up": up, "down": down, "both": up + down}[direction]


def follows(values: Iterable[Any], leading: Iterable[Any]) -> bool:
    """Returns whether a key has one value for each of a ``leading`` key's, over all points."""
    pairs = {(str(lead), str(value)) for lead, value in zip(leading, values, strict=True)}
    return len(pairs) == len({lead for lead, _ in pairs})


def parse_tasks(text: str, count: int) -> list[int]:
    """Returns the tasks of a list such as 0,3,5-7. As in SLURM, 1-9:4 is 1,5,9; 1-:4 has no end."""
    tasks: set[int] = set()
    for part in text.split(","):
        match = re.fullmatch(r"(\d{1,9})(?:-(\d{0,9})(?::([1-9]\d{0,8}))?)?", part.strip())
        if match:
            first = int(match[1])
            last = first if match[2] is None else int(match[2] or count - 1)
        if not match or not first <= last < count:
            raise InputError(
                f"task {part!r} does not exist; this sweep has the tasks 0 to {count - 1}"
            )
        tasks.update(range(first, last + 1, int(match[3] or 1)))
    return sorted(tasks)


def format_tasks(tasks: list[int]) -> str:
    """Returns ascending tasks as a list that ``parse_tasks`` reads, such as 0,3,5-7."""
    runs: list[list[int]] = []  # of consecutive tasks
    for task in tasks:
        if runs and task == runs[-1][-1] + 1:
            runs[-1].append(task)
        else:
            runs.append([task])
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
