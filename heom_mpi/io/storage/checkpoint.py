"""Write a run's result file as the run goes on, so that it can be resumed from that file."""

import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from heom_mpi._types import Array
from heom_mpi.accuracy.approximation import Approximation
from heom_mpi.accuracy.transient import Transient
from heom_mpi.dmft.state import LoopState
from heom_mpi.heom.dynamics.propagator import SAVED_AS
from heom_mpi.heom.frequencies.saved import PointCache
from heom_mpi.io.storage import archive
from heom_mpi.io.storage.background import BackgroundWriter
from heom_mpi.io.storage.loop_state import packed
from heom_mpi.results.assemble import UNFINISHED, interim_result
from heom_mpi.results.result import Result
from heom_mpi.results.transient import transient_result

SECONDS_BETWEEN_POINTS = 5.0  # between writes during one solve; fewer lose less, and cost time


class Checkpoints:
    """The writes of one run. Each replaces the whole file: latest result, config and checkpoint.

    ``header`` has the run's config, physics and inputs, and ``cache`` its solved points. ``verify``
    raises if the file is no longer this run's. While the run goes on, the ``writer`` does the
    writing. If that fails, the next solved points or the next write raise its error.
    """

    def __init__(
        self,
        path: Path,
        *,
        header: dict[str, Any],
        cache: PointCache,
        verify: Callable[[], None],
        writer: BackgroundWriter,
    ) -> None:
        self._path = path
        self._header = header
        self._cache = cache
        self._verify = verify
        self._writer = writer
        self._result: Result | None = None
        self._written_at = time.monotonic()
        self.loop_state: dict[str, Array] = {}
        cache.changed = self._cache_changed

    def restore(self, stored: dict[str, Any]) -> None:
        """Takes over the latest result and the checkpoint of a file that has been read."""
        if "result" in stored:
            self._result = archive.result_in(stored, self._path)
        if "checkpoint" in stored:
            loop = stored["checkpoint"]["loop"]
            self.loop_state = {key: np.asarray(value) for key, value in loop.items()}
            self._cache.arrays.update(stored["checkpoint"]["memo"])

    def go_on_from(self, state: LoopState) -> None:
        """Replaces the loop's state. The latest result then counts as that of a running job."""
        self.loop_state = packed(state)
        if self._result is not None:
            self._result = replace(self._result, problems=(UNFINISHED,))

    def record(self, latest: Approximation | Transient) -> None:
        """Starts to write the latest estimate, and the loop's state if it has one.

        A single impurity saves no state: its solved points and trajectories let it retrace its
        steps.
        """
        if isinstance(latest, Transient):
            self._result = replace(transient_result(latest), problems=(UNFINISHED,))
        else:
            self.loop_state = packed(latest.state) if isinstance(latest.state, LoopState) else {}
            # The state comes first, since a stop can interrupt the sums over k of the result.
            self._result = interim_result(latest)
        self._start_writing()

    def finish(self, result: Result) -> None:
        """Writes the final result. An unconverged one keeps its checkpoint, to go on from."""
        self._result = result
        arrays = self._cache.arrays
        self._cache.arrays = {key: arrays[key] for key in arrays if key.startswith(SAVED_AS)}
        self.write(resumable=not result.converged)

    def write(self, resumable: bool = True) -> None:
        """Writes the present state, and returns only once it is on the disk."""
        self._start_writing(resumable)
        self._writer.wait()
        self._writer.check()

    def _cache_changed(self) -> None:
        """Starts to write newly solved points, unless the last write is recent."""
        self._writer.check()
        if time.monotonic() - self._written_at > SECONDS_BETWEEN_POINTS:
            self._start_writing()

    def _start_writing(self, resumable: bool = True) -> None:
        """Hands the present state to the writer. The run replaces arrays, and changes none."""
        self._writer.check()
        result = self._result
        others = dict(self._header)
        if resumable:
            others["checkpoint"] = {"loop": self.loop_state, "memo": dict(self._cache.arrays)}

        def write() -> None:
            self._verify()
            archive.write_archive(self._path, result, others)

        self._writer.submit(write)
        self._written_at = time.monotonic()
