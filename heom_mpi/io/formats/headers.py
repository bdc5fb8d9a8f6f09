"""What the names in a table's header mean."""

import re
from dataclasses import dataclass

from heom_mpi.errors import InputError

DELTA = r"(delta|δ|hyb\w*|d)"
# The meanings of a name, once it is lower case and has lost its spaces, units and arguments.
MEANINGS = {
    "omega": r"i?\*?(w|om|omega|ω)_?[nₙ]?|matsubara\w*"
    r"|freq\w*|energy|energies|eps|epsilon|ε|ϵ|e|e-e_?f|en",
    "time": r"tau|τ|time",
    "gamma": rf"(gamma|γ|(-|minus_?|neg_?)im(ag)?_?{DELTA})(/\d?\*?(pi|π))?",
    "im_delta": rf"(im(ag)?(inary)?_?{DELTA}?|{DELTA}[_.]?im(ag)?)(/\d?\*?(pi|π))?",
    "re_delta": rf"re(al)?_?{DELTA}?|{DELTA}[_.]?re(al)?",
    "delta": DELTA,
    "density": r"dos|rho|ρ|density|densityofstates|density_of_states|totaldos|total_dos",
    "other_function": r"(-?(re|im)(al|ag)?_?)?(gf?|gloc|gimp|green\w*|sigma|σ|self_?energy|weiss)"
    r"([_.]?(re|im)(al|ag)?)?",
    "index": r"|index|idx|unnamed:\d+",
}
AXES = ("omega", "time")
SPIN = r"up|↑|down|dn|dw|do(?![a-z])|↓"
ORBITAL = r"d?(?:xy|yz|xz|zx|z2|x2-?y2)|t2g|eg"
LABEL = re.compile(rf"[_,]?({SPIN}|orb(ital)?|{ORBITAL}|\d(?!\*?(pi|π)))")
ERROR = r"err|std|sig|unc"
LONGEST_NAME = 200
# In a header that only white space divides, these stay one name.
SPACED_NAME = re.compile(
    r"(?:-\s?)?(?:(?:re|im)(?:al|ag)?\s+(?=\\?(?:delta|δ|hyb|sigma|σ|g\b|g[_0(])))?\S+"
    r"(?:\s+[(\[][^)\]]{0,80}[)\]])?",
    re.IGNORECASE,
)
PROSE = {"vs", "vs.", "versus", "against", "of", "for", "over", "as", "at", "and", "in", "on", "="}
ARGUMENT = r"[(\[]\s*i?\s*\\?(w|omega|ω|e|eps|epsilon|ε|tau|τ)(_?[nₙ])?\s*[)\]]"
PART = r"^(-?(?:re|im)(?:al|ag)?)[(\[{]([^)\]}]*)[)\]}]"
BRACKETED_LABEL = rf"[(\[{{]((?:{SPIN}|[\d,])+)[)\]}}]"

Layouts = tuple[tuple[str, ...], ...]  # the meanings that a reader can use together, best first


@dataclass(frozen=True)
class Label:
    """Which element a column holds: ``ImDelta_dn_0_1`` has spin 1 and the indices (0, 1)."""

    text: str = ""

    @property
    def spin(self) -> int | None:
        """Returns 0 for up, 1 for down, and None unless the label names exactly one spin."""
        spins = {int(word not in ("up", "↑")) for word in re.findall(SPIN, self.text)}
        return spins.pop() if len(spins) == 1 else None

    @property
    def indices(self) -> tuple[int, ...]:
        """Returns the label's digits, without those in an orbital's name."""
        return tuple(int(digit) for digit in re.findall(r"\d", re.sub(ORBITAL, "", self.text)))

    @property
    def orbital(self) -> str:
        """Returns the label without its spin."""
        return re.sub(SPIN, "", self.text)


@dataclass(frozen=True)
class Choice:
    """The ``columns``, counted from 0, that a header names for the meanings of one layout.

    After the first come the columns of each element in turn, with one of ``labels`` for each.
    """

    columns: tuple[int, ...]
    meanings: tuple[str, ...]
    labels: tuple[Label, ...] = ()


def parsed(name: str) -> tuple[str | None, Label]:
    """Returns the key in MEANINGS that a column's name has, if any, and its spin and orbitals."""
    bare = re.sub(r"[\s\\$'\"]", "", re.sub(ARGUMENT, "", name[:LONGEST_NAME].lower()))
    bare = re.sub(PART, r"\1\2", re.sub(BRACKETED_LABEL, r"\1", re.sub(r"^\d+[:)]", "", bare)))
    bare = re.sub(r"[(\[][^)\]]*[)\]]$|[_/]m?ev$", "", bare)
    label = Label("".join(match[1] for match in LABEL.finditer(bare)))
    if label.text:
        rest = LABEL.sub("", bare).strip("_")
        found = "delta" if not rest and label.spin is not None else _meaning(rest)
        if found not in (None, "index", *AXES):
            return found, label
    return _meaning(bare), Label()


def _meaning(bare: str) -> str | None:
    """Returns the first key of MEANINGS whose pattern is this whole name, or None."""
    return next((key for key, names in MEANINGS.items() if re.fullmatch(names, bare)), None)


def spaced_names(line: str) -> list[str]:
    """Returns the names of a header without separators, or none if it is a sentence."""
    names: list[str] = []
    for name in SPACED_NAME.findall(line):
        is_spin = re.fullmatch(SPIN, name, re.IGNORECASE)
        if is_spin and names and parsed(names[-1])[0] not in AXES and not parsed(names[-1])[1].text:
            names[-1] += name  # as in "Re Delta up"
        else:
            names.append(name)
    return [] if PROSE & {name.lower() for name in names} else names


def _refuse_unknown_elements(names: list[str], known: str) -> None:
    """Refuses a name that starts like the ``known`` one, but whose label means nothing here."""
    stem = re.split(r"[_(\[{]", known.lower())[0]
    for name in names:
        is_alike = re.split(r"[_(\[{]", name.lower())[0] == stem
        if is_alike and parsed(name)[0] is None and not re.search(ERROR, name.lower()):
            raise InputError(
                f"the header's {name[:40]!r} names no known spin or orbital; write it as in "
                "ImDelta_dn_2, or choose the columns with the key columns"
            )


def chosen_columns(names: list[str], layouts: Layouts) -> Choice | None:
    """Returns the columns of the first layout that the names have, for one element or several.

    Beside the energy, one single other column needs no known name. Its meaning is then "value".
    """
    found = [parsed(name) for name in names]
    meanings = [meaning for meaning, _ in found]
    for layout in layouts:
        if meanings.count(layout[0]) != 1:
            continue
        axis = meanings.index(layout[0])
        named = [[k for k, meaning in enumerate(meanings) if meaning == m] for m in layout[1:]]
        # Beside a plain "Gamma", a "Gamma_2" is something else.
        parts = [[k for k in part if not found[k][1].text] or part for part in named]
        labels = [tuple(found[k][1] for k in part) for part in parts]
        if not all(parts) or (len(parts) == 1 and len(set(labels[0])) < len(labels[0])):
            continue
        if len(set(labels)) > 1:
            raise InputError(
                "the header's real and imaginary parts do not name the same elements in the same "
                "order; choose the columns with the key columns"
            )
        columns = [k for element in zip(*parts, strict=True) for k in element]
        if labels[0][0].text:
            _refuse_unknown_elements(names, names[columns[0]])
        return Choice((axis, *columns), layout, labels[0])
    others = [k for k, meaning in enumerate(meanings) if meaning not in ("omega", "index")]
    if meanings.count("omega") == 1 and len(others) == 1:
        return Choice((meanings.index("omega"), others[0]), ("omega", "value"))
    return None
