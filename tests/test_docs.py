import re
import sys
from pathlib import Path

import pytest
from support.commands import ROOT, command, needs_mpi

from heom_mpi.config.schema import SCHEMA

BLOCK = re.compile(r"(<!-- slow -->\n)?```(sh|python)\n(.*?)```", re.DOTALL)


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


@pytest.mark.parametrize("whole", [False, pytest.param(True, marks=[pytest.mark.slow, needs_mpi])])
def test_the_tutorial_runs_word_for_word(whole):
    for slow, language, code in BLOCK.findall(page("tutorial.md")):
        if whole or not slow:
            command(
                code,
                program=["bash", "-ec"] if language == "sh" else [sys.executable, "-c"],
                timeout=1500,
            )
    assert Path("loop.png" if whole else "optics.png").exists()


def test_the_python_reference_runs():
    code = "\n".join(code for _, _, code in BLOCK.findall(page("api.md")))
    assert command(code, program=[sys.executable, "-W", "error::RuntimeWarning", "-c"]).stdout


def test_every_config_key_is_documented():
    assert not [
        key for keys in SCHEMA.values() for key in keys if f"`{key}`" not in page("config.md")
    ]
