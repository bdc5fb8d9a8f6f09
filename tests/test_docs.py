import doctest
import inspect
import sys
from pathlib import Path

import numpy as np
import pytest
from manual import api_page, gallery, pages, tutorial
from support.commands import ROOT, command, needs_mpi
from support.private_slurm import needs_slurm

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


@pytest.mark.parametrize("name", [path.name for path in sorted(pages.DOCS.glob("*tutorial.md"))])
def test_a_tutorial_shows_output_and_ends_in_a_figure(name):
    steps = tutorial.steps_of(page(name))
    assert any(step.shown for step in steps)
    assert tutorial.FIGURE.search(page(name).rpartition(steps[-1].code)[2])


@pytest.mark.parametrize(
    ("name", "whole"),
    [
        ("tutorial.md", False),
        pytest.param("tutorial.md", True, marks=WHOLE),
        ("dot-tutorial.md", False),
        pytest.param("dot-tutorial.md", True, marks=pytest.mark.slow),
        pytest.param("wannier-tutorial.md", True, marks=[pytest.mark.headline, needs_mpi]),
        pytest.param("cluster-tutorial.md", True, marks=[needs_mpi, needs_slurm]),
    ],
)
def test_a_tutorial_runs_word_for_word(name, whole):
    steps = [step for step in tutorial.steps_of(page(name)) if whole or not step.is_slow]
    for step, output in zip(steps, tutorial.follow(steps, Path()), strict=True):
        assert "Traceback" not in output
        assert not [line for line in step.shown if not tutorial.is_printed(line, output)], output
    for figure in tutorial.FIGURE.findall(page(name)):
        if whole or any(figure in step.code for step in steps):
            assert Path(figure).exists()


@pytest.mark.parametrize(
    ("shown", "is_printed"),
    [
        ("current 0.503 +- 2e-03, -0.5 +- 2e-03", True),
        ("current 0.505 +- 2e-03, -0.5 +- 2e-03", False),
        ("current 0.5 +- 2e-03, 0.5 +- 2e-03", False),
        ("current 0.505    +- 2e-03, -0.5    +- 2e-03", False),
        ("current 0.5 +- 2e-03", False),
        ("current 0.5 +- 2e-03, ...", True),
        ("current 0.6 +- 2e-03, ...", False),
        ("filling 0.5 +- 2e-03, -0.5 +- 2e-03", False),
        ("cost 980 unknowns, 12.5 s", True),
        ("cost 980 equations, 12.5 s", False),
        ("converged", False),
    ],
)
def test_a_shown_line_needs_the_printed_words_and_results(shown, is_printed):
    output = (
        "NOT converged\n  current   0.5 +- 1.0e+00, -0.5 +- 1.0e+00\n  cost   1,024 unknowns, 3 s"
    )
    assert tutorial.is_printed(shown, output) == is_printed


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
    code = "\n".join(step.code for step in tutorial.steps_of(page("api.md")))
    done = command(code, program=[sys.executable, "-W", "error::RuntimeWarning", "-c"])
    assert float(done.stdout) == pytest.approx(0.0533, abs=1e-3)


def test_every_config_key_is_documented():
    assert not [
        key for keys in SCHEMA.values() for key in keys if f"`{key}`" not in page("config.md")
    ]


def test_the_citation_has_the_packages_version():
    assert f"\nversion: {heom_mpi.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
