import doctest
import inspect
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from manual import api_page, gallery, pages
from manual.tutorial import CODE
from support.commands import ROOT, command, needs_mpi

import heom_mpi
from heom_mpi.io.config.schema import SCHEMA

WHOLE = [pytest.mark.slow, needs_mpi]


def page(name):
    return (ROOT / "docs" / name).read_text("utf-8")


def test_the_site_builds_strictly_with_its_equations():
    command(
        "build",
        "--strict",
        "-f",
        ROOT / ".mkdocs.yml",
        "-d",
        Path("site").resolve(),
        program=[sys.executable, "-m", "mkdocs"],
    )
    method = Path("site/method.html").read_text("utf-8")
    assert "<math" in method and "arithmatex" not in method and "$$" not in method


@pytest.mark.parametrize(
    ("name", "whole", "last"),
    [
        ("tutorial.md", False, "optics.png"),
        pytest.param("tutorial.md", True, "loop.png", marks=WHOLE),
        ("dot-tutorial.md", False, "dot-pulse.png"),
        pytest.param("dot-tutorial.md", True, "dot-curve.png", marks=pytest.mark.slow),
        pytest.param(
            "wannier-tutorial.md",
            True,
            "layered-optics.png",
            marks=[pytest.mark.headline, needs_mpi],
        ),
    ],
)
def test_a_tutorial_runs_word_for_word(name, whole, last):
    for slow, language, code in CODE.findall(page(name)):
        if whole or not slow:
            command(
                code,
                program=["bash", "-ec"] if language == "sh" else [sys.executable, "-c"],
                timeout=1500,
            )
    assert Path(last).exists()
    for key, shown, error in re.findall(r"^  (\w+) +(\S+) \+- ([^,\s]+)", page(name), re.MULTILINE):
        found = np.ravel(heom_mpi.load("dot.h5").observables[key])[0]
        assert found == pytest.approx(float(shown), abs=2 * float(error))


@pytest.mark.parametrize(
    ("name", "function"), [pair for pair in api_page.public_objects() if "Error" not in pair[0]]
)
def test_a_docstring_lists_the_parameters_and_its_example_runs(name, function):
    if inspect.isroutine(function):
        listed = api_page.sections(function).get("parameters", [])
        assert [item.name.strip("*") for item in listed] == [
            parameter.name for parameter in api_page.parameters(function)
        ]
    if name != "Bath":  # its constructors have the examples
        names = {"np": np, "hm": heom_mpi}
        test = doctest.DocTestParser().get_doctest(function.__doc__, names, name, None, 0)
        failed, attempted = doctest.DocTestRunner(verbose=False).run(test)
        assert attempted and not failed


def test_the_generated_blocks_are_filled_and_the_reference_is_current():
    blocks = pages.blocks()
    assert all(blocks.values())
    assert {f"example-{config.stem}" for config in gallery.EXAMPLES} <= set(blocks)
    assert blocks["api"] == api_page.reference(), "run launch/docs api"


def test_the_notebook_runs():
    program = [sys.executable, "-m", "manual.notebook"]
    command("done.ipynb", program=program, environment={"PYTHONPATH": str(ROOT / "launch")})
    assert Path("done.ipynb").read_text("utf-8").count("image/png") == 2


def test_the_users_own_loop_runs():
    code = "\n".join(code for _, _, code in CODE.findall(page("api.md")))
    done = command(code, program=[sys.executable, "-W", "error::RuntimeWarning", "-c"])
    assert float(done.stdout) == pytest.approx(0.0533, abs=1e-3)


def test_every_config_key_is_documented():
    assert not [
        key for keys in SCHEMA.values() for key in keys if f"`{key}`" not in page("config.md")
    ]


def test_the_citation_has_the_packages_version():
    assert f"\nversion: {heom_mpi.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
