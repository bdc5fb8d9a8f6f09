"""One run that writes its result file as it goes, and can be resumed from it."""

import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from heom_mpi._types import Array
from heom_mpi.accuracy.outcome import Outcome
from heom_mpi.analysis.assemble import interim_result
from heom_mpi.analysis.result import Result
from heom_mpi.errors import InputError
from heom_mpi.impurity.spectra import Memo
from heom_mpi.io import archive
from heom_mpi.io.config import Config

SECONDS_BETWEEN_MEMOS = 5.0


class Checkpoints:
    """Every write replaces the whole file: the latest result, the config and the checkpoint."""

    def __init__(self, path: Path, config: Config, memo: Memo, verify: Callable[[], None]) -> None:
        self._path, self._memo, self._verify = path, memo, verify
        self._physics = config.physics()
        self._header = {"config": json.dumps(config.tables), "physics": json.dumps(self._physics)}
        self._result: Result | None = None
        self._written_at = time.monotonic()
        self.loop_state: dict[str, Array] = {}
        memo.changed = self._memo_changed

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
        self._memo.arrays.update(stored["checkpoint"]["memo"])
        return None

    def record(self, outcome: Outcome) -> None:
        self._result, self.loop_state = interim_result(outcome), outcome.state
        self.write()

    def finish(self, result: Result) -> None:
        """An unconverged result keeps its checkpoint, so that it can go on."""
        self._result = result
        self._memo.arrays.clear()
        self.write(resumable=not result.converged)

    def _memo_changed(self) -> None:
        if time.monotonic() - self._written_at > SECONDS_BETWEEN_MEMOS:
            self.write()

    def write(self, resumable: bool = True) -> None:
        checkpoint = {"checkpoint": {"loop": self.loop_state, "memo": self._memo.arrays}}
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
