"""Follow a tutorial word for word, in the current folder."""

import re
import shutil
import subprocess
from pathlib import Path

from manual.pages import DOCS, FIGURES

CODE = re.compile(r"(<!-- slow -->\n)?```(sh|python)\n(.*?)```", re.DOTALL)


def draw_figures(page: str, folder: Path) -> None:
    text = (DOCS / page).read_text("utf-8")
    shutil.rmtree(folder)
    folder.mkdir()
    for _, _, code in CODE.findall(text):
        subprocess.run(["bash", "-ec", code], cwd=folder, check=True)
    for name in re.findall(r"\(figures/(.*?)\)", text):
        shutil.copy(folder / name, FIGURES)
