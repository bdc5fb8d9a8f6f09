"""Choose the method that gives a solve's curves, and its points and tolerances."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from heom_mpi._types import ArrayFunction
from heom_mpi.heom.frequencies.methods import Workload
from heom_mpi.heom.frequencies.projection import Projection
from heom_mpi.heom.frequencies.sampling import Sampling
from heom_mpi.heom.impurity.channels import Channel, columns_of
from heom_mpi.heom.impurity.contour import Contour
from heom_mpi.heom.impurity.environment import Impurity
from heom_mpi.heom.impurity.equations import Equations
from heom_mpi.heom.impurity.problem import Settings
from heom_mpi.heom.steady.detailed_balance import height_of_tests

FREE_ENTRIES = 100_000  # with fewer, all points meet the residual in a fraction of a second


def workload(
    impurity: Impurity, equations: Equations, channels: list[Channel], *, ranks: int, sites: int
) -> Workload:
    """Returns what the choice of a method depends on, if so many like ``sites`` share the ranks."""
    size = equations.hierarchy.size
    count = max(1, len(channels))
    columns = max(1, len(columns_of(channels)))
    return Workload(
        problem=impurity.problem,
        entries=size.entries,
        channels=columns * sites,
        width=count / columns,
        most_points=size.most_points(count * sites, ranks * equations.spare_bytes),
        groups=ranks // equations.group_size,
        real=equations.may_be_real and all(channel.particle_hole for channel in channels),
    )


def sampling_for(
    impurity: Impurity,
    settings: Settings,
    work: Workload,
    eta: ArrayFunction | None,
    *,
    final: bool = False,
    is_green: bool = True,
) -> Sampling:
    """Returns the method, the points and the tolerances of a solve at w + i eta(w).

    A ``final`` solve checks each point by its residual. Functions other than G must meet that
    residual at every point, since their errors have no known scale.
    """
    tolerances = impurity.tolerances
    method = settings.method
    strict = tolerances.strict or not is_green or work.entries < FREE_ENTRIES or method == "ksp"
    if method == "auto":
        method = "shifted" if strict else work.faster_method
    return Sampling(
        contour=Contour.of(impurity.problem, eta),
        count=settings.frequencies,
        energy_scale=impurity.problem.energy_scale,
        residual=tolerances.separate_residual if method == "ksp" else tolerances.shifted_residual,
        method=method,
        most_points=work.most_points,
        checked=final,
        strict=strict,
        warm=settings.warm_start,
        step_ratio=tolerances.step_ratio if is_green and eta is None else np.inf,
    )


def sampling_for_balance(impurity: Impurity, settings: Settings, work: Workload) -> Sampling:
    """Returns the sampling of G for detailed balance, whose tests lie above the real axis."""
    problem = impurity.problem
    eta = partial(height_of_tests, problem.temperature)
    sampling = sampling_for(impurity, settings, replace(work, with_balance=True), eta)
    if settings.method == "auto" and problem.model.orbitals == 1:
        # Points would be no faster, and their noise would disturb a loop near a transition.
        return replace(sampling, method="shifted")
    return sampling


def projections_ahead(
    impurity: Impurity, settings: Settings, work: Workload, channels: list[Channel]
) -> list[Projection]:
    """Returns a new projection for each channel, or none if a Lanczos run might give G instead."""
    hardest = replace(work, on_real_axis=True)
    if sampling_for(impurity, settings, hardest, None).method != "projection":
        return []
    return [Projection(channel, max(1, work.groups // work.channels)) for channel in channels]


def are_settled(
    projections: Mapping[str, Projection], channels: list[Channel], sampling: Sampling
) -> bool:
    """Returns whether every channel has a projection that needs no further points."""
    begun = [projections.get(channel.name) for channel in channels]
    return all(each and each.is_settled(sampling) for each in begun)
