"""The generated blocks of the manual's pages."""

import re
from pathlib import Path

DOCS = Path(__file__).parents[2] / "docs"
FIGURES = DOCS / "figures"
BLOCK = re.compile(r"(<!-- generated: (\S+) -->\n)(.*?)(<!-- end -->)", re.DOTALL)


def blocks() -> dict[str, str]:
    """The text of each block, by its name."""
    found = (BLOCK.findall(page.read_text("utf-8")) for page in DOCS.glob("*.md"))
    return {name: text.strip() for page in found for _, name, text, _ in page}


def fill(texts: dict[str, str]) -> None:
    """Replace the blocks of these names."""
    if homeless := set(texts) - set(blocks()):
        raise SystemExit(f"no page has a block for {', '.join(sorted(homeless))}")

    def filled(match: re.Match[str]) -> str:
        opening, name, old, closing = match.groups()
        # Without the blank lines, Markdown would take the comments for rows of a table.
        return f"{opening}\n{texts.get(name, old).strip()}\n\n{closing}"

    for page in DOCS.glob("*.md"):
        page.write_text(BLOCK.sub(filled, page.read_text("utf-8")), "utf-8")
