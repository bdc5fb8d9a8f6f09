"""What follows from the kernels: the derivatives of a current, its noise, and the flows themselves.

If a lead's Gamma f changes by dF and its Gamma by dW, a flow changes by

    2 Re i int dw/pi tr[dF K_both - dW K_right],

where the index names the sides of a†. Here K is minus the flow's kernel with a on both sides, plus
the trace's if the flow is that lead's own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from heom_mpi._types import Array, Points, RealArray
from heom_mpi.heom.currents.flows import Flow
from heom_mpi.heom.currents.kernels import BOTH, LEFT, RIGHT, Kernels, solve_kernels, solve_left
from heom_mpi.heom.currents.leads import Lead, Retarded, common_filling, leads_of
from heom_mpi.heom.impurity.problem import Problem
from heom_mpi.heom.impurity.workspace import Worker
from heom_mpi.heom.solve.solution import Solution
from heom_mpi.parallel.tasks import Work

STEP = 1e-3  # of the narrowest width, for derivatives; the kernels are smooth on that scale
HALVES = (0.5, -0.5)  # of a bias or a difference of temperature, on the first lead and the second


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearResponse:
    """The kernels of the first lead's current: the trace's, and those with a left and right.

    ``both`` and ``right`` have a† on those sides. In equilibrium, only the noise needs the second.
    The left solution has this ``residual``, and counts ``gain`` times.
    """

    leads: Sequence[Lead]
    in_equilibrium: bool
    both: Kernels
    right: Kernels | None
    residual: float
    gain: float = 1.0

    @classmethod
    def solve(cls, worker: Worker, solution: Solution, with_noise: bool) -> Work["LinearResponse"]:
        """Returns the response of a solution, after one left solve and the Lanczos runs."""
        baths = solution.equations.baths
        lefts, residual = yield from solve_left(
            worker, solution, baths, [Flow.of(solution, baths, 0)]
        )
        leads = leads_of(solution)
        in_equilibrium = solution.problem.in_equilibrium
        points = {BOTH: np.concatenate([lead.filled.z for lead in leads[:2]])}
        if with_noise:
            points[RIGHT] = points[BOTH]
        elif not in_equilibrium:
            points[RIGHT] = np.concatenate([lead.whole.z for lead in leads[:2]])
        both, *right = yield from solve_kernels(worker, solution, lefts, (LEFT, RIGHT), points)
        return cls(
            leads=leads,
            in_equilibrium=in_equilibrium,
            both=both,
            right=right[0] if right else None,
            residual=residual,
        )

    def earlier(self) -> "LinearResponse":
        """Returns the response before the last steps of its Lanczos runs."""
        return replace(self, both=self.both.earlier(), right=self.right and self.right.earlier())

    @cached_property
    def _step(self) -> float:
        """Returns the step of a difference quotient."""
        return STEP * min(lead.filled.z.imag.min() for lead in self.leads[:2])

    def _of_lead(self, number: int, flows: RealArray) -> float:
        """Returns the current's change from the flows of a change of one lead, by kernel."""
        direct, left, right = flows
        return float(direct * (number == 0) - self.gain * (left + right))

    def at_voltage(self, number: int, voltage: float) -> float:
        """Returns the current, up to a constant and to first order, with one lead raised.

        In equilibrium a band's position drives nothing, so only mu moves. That leaves out a term
        which the truncation alone keeps from vanishing.
        """
        lead = self.leads[number]
        if self.in_equilibrium:
            raised = lead.filled_to(lead.mu + voltage, lead.temperature)
            return self._of_lead(number, raised.flow(self.both))
        assert self.right is not None
        filled = lead.filled.shifted(voltage).flow(self.both)
        return self._of_lead(number, filled - lead.whole.shifted(voltage).flow(self.right))

    def by_bias(self) -> float:
        """Returns dI/d bias."""
        step = self._step
        changes = [self.at_voltage(k, step) - self.at_voltage(k, -step) for k in range(2)]
        return float(np.dot(HALVES, changes)) / (2 * self._step)

    def by_temperature(self) -> float:
        """Returns dI/d(T_1 - T_2), at a fixed mean of the two temperatures."""
        changes = []
        for number, lead in enumerate(self.leads[:2]):
            warmer = lead.filled_to(lead.mu, lead.temperature + self._step)
            colder = lead.filled_to(lead.mu, lead.temperature - self._step)
            changes.append(self._of_lead(number, (warmer - colder).flow(self.both)))
        return float(np.dot(HALVES, changes)) / (2 * self._step)

    def noise(self) -> float:
        """Returns 2 int dt <dI(t) dI(0)>, as the current's response to a counting field.

        That field counts +1 for an index of the lead that a† makes on the left and a ends on the
        right, and -1 for the opposite one. The index that the current itself ends counts half.
        """
        assert self.right is not None
        lead = self.leads[0]
        entering = lead.filled.flow(self.both) - lead.filled.flow(self.right)
        leaving = (lead.whole - lead.filled).flow(self.right)
        return float(2 * (entering[0] + leaving[0]) - 4 * self.gain * (entering[2] + leaving[1]))


class DrivenFlows(NamedTuple):
    """The ``values`` of flows, and their ``direct`` part, which the trace's kernel alone gives.

    Both are indexed (kind of flow, lead). The ``sizes`` are the currents that the leads would get
    from being filled through the whole bias window.
    """

    values: RealArray
    direct: RealArray
    sizes: RealArray


def driven_flows(
    problem: Problem, leads: Sequence[Lead], kernels: Retarded, heats: Sequence[bool]
) -> DrivenFlows:
    """Returns for each entry of ``heats`` the current or the heat current of each lead.

    After the trace's, the ``kernels`` are those of the same flows, with left solutions in
    ``baths_in_equilibrium``. Nothing flows in those, so for any drive,

        I = 2 Re i sum_leads int dw/pi tr[Gamma (f - f_common) K].
    """
    common = common_filling(problem)
    temperatures = [lead.temperature for lead in leads]
    potentials = [common[0], *(lead.mu for lead in leads)]
    warmest = max(temperatures)
    top = max(potentials) + np.ptp(temperatures)
    bottom = min(potentials) - np.ptp(temperatures)
    excesses = [lead.filled - lead.filled_to(*common) for lead in leads]
    windows = [lead.filled_to(top, warmest) - lead.filled_to(bottom, warmest) for lead in leads]
    # The leads share most of their points, and there are as many kernels as flows.
    points = np.unique(np.concatenate([each.z for each in (*excesses, *windows)]))
    table = kernels(points)

    def known(z: Points) -> Array:
        return table[:, np.searchsorted(points, z)]

    direct, indirect = np.zeros((2, len(heats), len(leads)))
    sizes = np.zeros(len(leads))
    for number, (lead, excess, window) in enumerate(zip(leads, excesses, windows, strict=True)):
        flows = excess.flow(known)
        direct[:, number] = np.where(heats, excess.times_energy(lead.mu).flow(known)[0], flows[0])
        indirect += flows[1:].reshape(indirect.shape)
        filling = window.flow(known)
        sizes[number] = abs(filling[0] - filling[1 + number])
    return DrivenFlows(direct - indirect, direct, sizes)


def proportional_flows(
    problem: Problem, leads: Sequence[Lead], shares: RealArray, green: Retarded
) -> DrivenFlows:
    """Returns the currents and the heat currents as ``driven_flows`` does, from G alone.

    With Gamma_lead = x Gamma, conservation gives the kernels x G and x (w - mu) G. For the current
    that is the formula of Meir and Wingreen, Phys. Rev. Lett. 68, 2512 (1992).
    """
    potentials = np.array([lead.mu for lead in leads])

    def kernels(z: Points) -> Array:
        of_heat = shares[:, None] * (z - potentials[:, None])
        factors = np.vstack([np.ones(len(z)), np.outer(shares, np.ones(len(z))), of_heat])
        return factors[..., None, None] * green(z)

    return driven_flows(problem, leads, kernels, (False, True))
