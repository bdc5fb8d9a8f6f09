import os

import pytest
from hypothesis import settings

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"  # before NumPy loads

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """In CI a missing MPI, PETSc or SLURM must not pass for success."""
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"skipped in CI: {report.longrepr}"
    return report


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=["this processor", "any processor", "no compiler"])
def any_kernel(request, monkeypatch):
    from heom_mpi.linalg import compiled

    if request.param != "this processor":
        monkeypatch.setattr(compiled, "uses_avx2", lambda: False)
    if request.param == "no compiler":
        monkeypatch.setattr(compiled, "is_built", lambda: False)
