"""The implicit integrator, which rests on attributes of SciPy's BDF that are not documented."""

import numpy as np
import pytest
from scipy.integrate import BDF

from heom_mpi.errors import HeomError
from heom_mpi.linalg.stiff import KrylovBDF

RATES = np.array([1 + 2j, 1e6])


def integrator():
    def solve(time, shift, source, residual):
        return source / (RATES + shift)

    first = np.ones(2, dtype=complex)
    return KrylovBDF(lambda t, y: -RATES * y, solve, 1e-9, 0.0, first, 1.0, atol=1e-8, rtol=1e-8)


def test_a_stiff_decay_takes_few_steps_and_none_of_scipys_factorisations():
    stepper = integrator()
    for _ in range(1000):
        if stepper.status == "running":
            stepper.step()
    assert stepper.status == "finished" and stepper.nlu == 0
    assert stepper.y == pytest.approx(np.exp(-RATES), abs=1e-6)


def test_stale_memory_raises_no_warning(monkeypatch):
    monkeypatch.setattr(np, "empty", lambda shape, dtype=float: np.full(shape, np.inf, dtype))
    stepper = integrator()
    stepper.step()
    assert np.isfinite(stepper.D).all()


def test_a_scipy_that_lacks_an_attribute_is_refused(monkeypatch):
    usual = BDF.__init__

    def renaming(self, *arguments, **options):
        usual(self, *arguments, **options)
        self.solver = vars(self).pop("solve_lu")

    monkeypatch.setattr(BDF, "__init__", renaming)
    with pytest.raises(HeomError, match="does not take our linear solves"):
        integrator()


def test_a_scipy_that_steps_without_our_solves_is_refused(monkeypatch):
    monkeypatch.setattr(BDF, "_step_impl", lambda self: (True, None))
    with pytest.raises(HeomError, match="does not take our linear solves"):
        integrator().step()
