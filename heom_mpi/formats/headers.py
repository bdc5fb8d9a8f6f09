"""What the names in a table's header mean."""

import re

DELTA = r"(delta|δ|hyb\w*|d)"
# The meanings of a name, once it is lower case and has lost its spaces, units and arguments.
MEANINGS = {
    "omega": r"i?\*?(w|om|omega|ω)_?[nₙ]?|matsubara\w*"
    r"|freq\w*|energy|energies|eps|epsilon|ε|ϵ|e|e-e_?f|en",
    "gamma": rf"(gamma|γ|(-|minus_?|neg_?)im(ag)?_?{DELTA})(/\d?\*?(pi|π))?",
    "im_delta": rf"(im(ag)?(inary)?_?{DELTA}?|{DELTA}[_.]?im(ag)?)(/\d?\*?(pi|π))?",
    "re_delta": rf"re(al)?_?{DELTA}?|{DELTA}[_.]?re(al)?",
    "density": r"dos|rho|ρ|density|densityofstates|density_of_states|totaldos|total_dos",
    "index": r"|index|idx|unnamed:\d+",
}
# In a header that only white space divides, these stay one name.
SPACED_NAME = re.compile(
    r"(?:-\s*)?(?:(?:re|im)(?:al|ag)?\s+(?=\\?(?:delta|δ|hyb)))?\S+(?:\s+[(\[][^)\]]*[)\]])?",
    re.IGNORECASE,
)
PROSE = {"vs", "vs.", "versus", "against", "of", "for", "over", "as", "at", "and", "in", "on", "="}
ARGUMENT = r"[(\[]\s*i?\s*\\?(w|omega|ω|e|eps|epsilon|ε)(_?[nₙ])?\s*[)\]]"
PART = r"^(-?(?:re|im)(?:al|ag)?)[(\[{]([^)\]}]*)[)\]}]"


def meaning(name: str) -> str | None:
    bare = re.sub(r"[\s\\$'\"]", "", re.sub(ARGUMENT, "", name.lower()))
    bare = re.sub(r"^\d+[:)]|[(\[][^)\]]*[)\]]$|[_/]m?ev$", "", re.sub(PART, r"\1\2", bare))
    return next((key for key, names in MEANINGS.items() if re.fullmatch(names, bare)), None)


def spaced_names(line: str) -> list[str]:
    """The names of a header without separators; none if it is a sentence."""
    names = SPACED_NAME.findall(line)
    return [] if PROSE & {name.lower() for name in names} else names


def chosen_columns(names: list[str], layouts: tuple[tuple[str, ...], ...]) -> dict[str, int] | None:
    """The first layout whose every meaning has exactly one column, counted from 0.

    Beside the energy, one single other column needs no known name. Its meaning is then "value".
    """
    meanings = [meaning(name) for name in names]
    others = [k for k, found in enumerate(meanings) if found not in ("omega", "index")]
    for layout in layouts:
        if all(meanings.count(wanted) == 1 for wanted in layout):
            return {wanted: meanings.index(wanted) for wanted in layout}
    if meanings.count("omega") == 1 and len(others) == 1:
        return {"omega": meanings.index("omega"), "value": others[0]}
    return None
