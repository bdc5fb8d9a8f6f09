"""Read a result for a command, and write figures that replace none of its inputs."""

import io
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from heom_mpi.app.cli import console
from heom_mpi.errors import InputError
from heom_mpi.io.config.fingerprint import data_files
from heom_mpi.io.storage.archive import load
from heom_mpi.io.storage.files import require_writable, write_atomically
from heom_mpi.results.result import Result

FIGURE_FORMATS = ("png", "pdf", "svg", "jpg", "eps")


def load_and_warn(path: Path) -> Result:
    """Returns the result in a file, after printing a note for each target that it has missed."""
    result = load(path)
    for problem in result.problems:
        console.notice(f"{path} is not converged: {problem}")
    return result


def inputs_of(result: Result, path: Path) -> list[Path]:
    """Returns the result's file ``path``, and the config and data files that it was made from.

    These are also looked for beside the result and here, since a folder may have moved, and older
    results do not say where their config was.
    """
    recorded = [Path(name) for name in json.loads(result.details.get("inputs", "[]"))]
    tables = json.loads(result.details.get("config", "{}"))
    inputs = [path, *recorded]
    for folder in (path.parent, Path()):
        if recorded:
            inputs.append(folder / recorded[0].name)  # the config
        inputs += data_files(tables, folder).values()
    return inputs


def save_figure(figure: Any, path: Path, inputs: Iterable[Path] = ()) -> None:
    """Writes a figure over any earlier one, but not over one of the ``inputs``."""
    file_format = path.suffix[1:].lower()
    if file_format not in FIGURE_FORMATS:
        raise InputError(
            f"{path}: a figure's name must end in one of .{', .'.join(FIGURE_FORMATS)}"
        )
    require_writable(path, force=True, inputs=inputs)
    image = io.BytesIO()
    figure.savefig(image, format=file_format)
    write_atomically(path, image.getvalue())
