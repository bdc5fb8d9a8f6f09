"""One run that writes its result file as it goes, and can be resumed from it."""

import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from heom_mpi._types import Array
from heom_mpi.accuracy.approximation import Approximation
from heom_mpi.analysis.assemble import interim_result
from heom_mpi.analysis.result import Result
from heom_mpi.dmft.state import LoopState
from heom_mpi.errors import InputError
from heom_mpi.frequencies.spectra import PointCache
from heom_mpi.storage import archive
from heom_mpi.storage.loop_state import packed

SECONDS_BETWEEN_POINTS = 5.0  # between writes during one solve; fewer lose less, and cost time


class Checkpoints:
    """Every write replaces the whole file: the latest result, the config and the checkpoint.

    ``physics`` has the keys of the config's ``tables`` that decide the result. ``verify`` raises if
    the file is no longer this run's.
    """

    def __init__(
        self,
        path: Path,
        *,
        tables: dict[str, Any],
        physics: dict[str, Any],
        cache: PointCache,
        verify: Callable[[], None],
    ) -> None:
        self._path, self._physics, self._cache, self._verify = path, physics, cache, verify
        self._header = {"config": json.dumps(tables), "physics": json.dumps(physics)}
        self._result: Result | None = None
        self._written_at = time.monotonic()
        self.loop_state: dict[str, Array] = {}
        cache.changed = self._cache_changed

    def resume(self) -> Result | None:
        """Load the checkpoint. Returns the stored result if there is nothing left to do."""
        stored = archive.read_archive(self._path)
        require_same_physics(self._path, stored, self._physics)
        self._result = archive.result_in(stored, self._path) if "result" in stored else None
        if "checkpoint" not in stored:
            return self._result
        self.loop_state = {
            key: np.asarray(value) for key, value in stored["checkpoint"]["loop"].items()
        }
        self._cache.arrays.update(stored["checkpoint"]["memo"])
        return None

    def record(self, approximation: Approximation) -> None:
        """A single impurity saves no state: its solved points let it retrace its steps."""
        self._result, state = interim_result(approximation), approximation.state
        self.loop_state = packed(state) if isinstance(state, LoopState) else {}
        self.write()

    def finish(self, result: Result) -> None:
        """An unconverged result keeps its checkpoint, so that it can go on."""
        self._result = result
        self._cache.arrays.clear()
        self.write(resumable=not result.converged)

    def _cache_changed(self) -> None:
        if time.monotonic() - self._written_at > SECONDS_BETWEEN_POINTS:
            self.write()

    def write(self, resumable: bool = True) -> None:
        checkpoint = {"checkpoint": {"loop": self.loop_state, "memo": self._cache.arrays}}
        self._verify()
        archive.write_archive(
            self._path, self._result, self._header | (checkpoint if resumable else {})
        )
        self._written_at = time.monotonic()


def require_same_physics(path: Path, stored: dict[str, Any], physics: dict[str, Any]) -> None:
    if "physics" not in stored:
        raise InputError(f"{path}: was not written by heom-mpi run, so it cannot be resumed")
    earlier = json.loads(stored["physics"])
    changed = [
        f"{key} ({earlier.get(key, 'unset')} there, {physics.get(key, 'unset')} now)"
        for key in sorted({*earlier, *physics})
        if earlier.get(key) != physics.get(key)
    ]
    if changed:
        raise InputError(
            f"{path}: cannot be resumed, because the physics changed: {', '.join(changed)}. "
            "Use another output, or --force to start afresh"
        )
