"""Steps 3 to 5 for one column: scatter its points, gather them, and return the curves."""

import logging
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import chain

from heom_mpi._types import Array, ArrayFunction
from heom_mpi.heom.frequencies.curves import Curve, KrylovCurve, Spectrum
from heom_mpi.heom.frequencies.points import ERROR, RESIDUAL, VALUE, Z, solved_points
from heom_mpi.heom.frequencies.projection import Projection, by_projection
from heom_mpi.heom.frequencies.sampling import CURVE_TOLERANCE, MATSUBARA_SHARE, Sampling
from heom_mpi.heom.frequencies.saved import SavedPoints
from heom_mpi.heom.frequencies.separate import by_separate_solves
from heom_mpi.heom.frequencies.shifted import by_lanczos
from heom_mpi.heom.impurity.channels import Channel, Column
from heom_mpi.heom.impurity.workspace import Workspace
from heom_mpi.parallel.tasks import Work, together

METHODS = ("shifted", "projection", "ksp")  # each takes over if the one before fails
LOOSEST_CURVE = 0.3  # below this the error band shows a curve's error; above, the run fails

log = logging.getLogger(__name__)


def solve_spectra(
    space: Workspace,
    column: Column,
    sampling: Sampling,
    saved_for: Callable[[Column], SavedPoints],
    *,
    groups: int,
    guides: Mapping[str, ArrayFunction],
    projections: Mapping[str, Projection],
) -> Work[list[Spectrum]]:
    """Returns a column's spectra in the state that was broadcast, for so many free ``groups``.

    The ``guides`` are earlier curves, to place the points by. The ``projections`` may have begun.
    Both go by the channels' names.
    """
    channel = column[0]
    saved = saved_for(column)
    guide = guides.get(channel.name)
    z = sampling.points(channel, sampling.count_of(channel), guide)
    if not sampling.checked:
        z = z[:0]
    for method in METHODS[METHODS.index(sampling.method) : -1]:
        if saved.has_failed(method):
            continue
        if method == "shifted":
            yield from by_lanczos(space, column, sampling, z, saved, groups)
        elif len(column) == 1:
            yield from by_projection(space, projections[channel.name], sampling, z, saved)
        else:
            # Without left solutions of its own, a channel's projection has false tails in Sigma.
            alone = partial(solve_spectra, groups=groups, guides=guides, projections=projections)
            projected = replace(sampling, method=method)
            parts = yield from together(alone(space, (c,), projected, saved_for) for c in column)
            return list(chain(*parts))
        if found := saved.curves():
            curves, change = found
            pairs = zip(curves, saved.table().swapaxes(0, 1), strict=True)
            return [_along_curve(channel, sampling, table, curve, change) for curve, table in pairs]
        log.info("the method %s gave no curve of %s, so the next takes over", method, channel.name)
    return (yield from by_separate_solves(space, column, sampling, guide, saved))


def _along_curve(
    channel: Channel, sampling: Sampling, table: Array, curve: Curve, change: float
) -> Spectrum:
    """Returns the spectrum of a curve whose last ``change`` was so many times its tolerance."""
    errors = sampling.distance(channel, curve(solved_points(table)), table[:, VALUE])
    return Spectrum(
        method="shifted" if isinstance(curve, KrylovCurve) else "projection",
        curve=curve,
        earlier=curve.earlier(),
        table=table,
        error=errors.max(initial=0),
        matsubara_error=MATSUBARA_SHARE * change * CURVE_TOLERANCE * sampling.residual,
        settled=change <= 1,
    )


def failures_of(channel: Channel, sampling: Sampling, spectrum: Spectrum) -> Iterator[str]:
    """Yields a sentence for each tolerance that a spectrum misses."""
    table = spectrum.table
    residuals = table[:, RESIDUAL].real
    errors = table[:, ERROR].real
    missed = residuals[~sampling.is_done(channel, table[:, Z], table[:, VALUE], residuals, errors)]
    if len(missed):
        yield (
            f"{len(missed)} frequencies of {channel.name} have a residual of up to "
            f"{missed.max():.1e}, not {sampling.residual:.1e}"
        )
    if sampling.checked and spectrum.error > LOOSEST_CURVE:
        yield f"the curve of {channel.name} is not fixed by its points; raise solver.frequencies"
    if not spectrum.settled:
        yield f"the Krylov space of {channel.name} did not converge"
