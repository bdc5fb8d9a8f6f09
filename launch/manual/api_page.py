"""The Python reference, from the docstrings of the public names."""

import inspect
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import Any

import griffe

import heom_mpi

# The page begins with these names, in the order in which a program needs them.
FIRST = (
    *("run", "solve_impurity", "hubbard", "operators", "Bath", "Result", "load", "save"),
    *("transport", "bands", "evolve", "Hierarchy", "HierarchyState"),
)
# The types that a name's meaning or its default already tells.
PLAIN_TYPES = {
    *("", "bool", "int", "float", "str", "str or path", "str, path or dict"),
    *("array_like", "ndarray", "tuple", "dict", "object", "Result, str or path"),
}

Entry = tuple[str, str]  # some names, and their meaning


def public_objects() -> Iterator[tuple[str, Any]]:
    """Each public function and class; a class is followed by its public methods."""
    for name in dict.fromkeys([*FIRST, *heom_mpi.__all__]):
        value = getattr(heom_mpi, name)
        yield name, value
        if inspect.isclass(value):
            members = {key: getattr(value, key, None) for key in vars(value) if key[0] != "_"}
            for key, member in members.items():
                if inspect.isroutine(member):
                    yield f"{name}.{key}", member


def sections(value: Any) -> dict[str, Any]:
    parsed = griffe.Docstring(inspect.getdoc(value)).parse("numpy", warnings=False)
    return {section.kind.value: section.value for section in parsed}


def parameters(function: Any) -> list[inspect.Parameter]:
    given = inspect.signature(function).parameters.values()
    return [one.replace(annotation=one.empty) for one in given if one.name != "self"]


def _entries(value: Any, kind: str) -> list[Entry]:
    """The parameters or attributes of a docstring. Neighbours with one meaning are joined."""
    items = sections(value).get(kind, ())
    entries = []
    for (kind_of_value, meaning), alike in groupby(items, _type_and_meaning):
        names = ", ".join(f"`{item.name}`" for item in alike)
        is_plain = kind_of_value in PLAIN_TYPES
        entries.append((names if is_plain else f"{names} ({kind_of_value})", meaning))
    return entries


def _type_and_meaning(item: Any) -> tuple[str, str]:
    return str(item.annotation or ""), _joined(item.description)


def _shared_parameters() -> list[Entry]:
    """The parameters that several docstrings describe in the same words."""
    uses = Counter(
        entry for _, value in public_objects() for entry in _entries(value, "parameters")
    )
    return [entry for entry, count in uses.items() if count > 1]


def _listed(entries: Iterable[Entry]) -> str:
    return "".join(f"- {names}: {meaning}\n" for names, meaning in entries)


def _paragraphs(name: str, value: Any, shared: list[Entry]) -> Iterator[str]:
    """A name's section. That of a method has only its summary and its parameters."""
    found = sections(value)
    is_method = "." in name
    returns = {item.annotation or item.name: item.description for item in found.get("returns", ())}
    yield f"{'###' if is_method else '##'} `{name}`"
    if inspect.isroutine(value) or "parameters" in found:
        arrow = "".join(f" -> {kind}" for kind in returns if is_method)
        yield f"`{name}{inspect.Signature(parameters(value))}{arrow}`"
    yield found["text"].partition("\n\n")[0] if is_method else found["text"]
    yield _listed(entry for entry in _entries(value, "parameters") if entry not in shared)
    if "attributes" in found:
        yield "Attributes:"
        yield _listed(_entries(value, "attributes"))
    if not is_method:
        yield from (f"Returns `{kind}`. {_joined(text)}" for kind, text in returns.items())


def _joined(text: str) -> str:
    return " ".join(text.split())


def reference() -> str:
    shared = _shared_parameters()
    paragraphs = ["## Shared parameters", _listed(shared)]
    for name, value in public_objects():
        paragraphs += _paragraphs(name, value, shared)
    text = "\n\n".join(paragraph.strip() for paragraph in paragraphs if paragraph)
    return text.replace("``", "`")
