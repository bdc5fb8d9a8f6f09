"""The Python reference, from the docstrings of the public names."""

import inspect
from collections.abc import Iterator
from typing import Any

import griffe

import heom_mpi


def public_objects() -> Iterator[tuple[str, Any]]:
    """Functions first; then each class, followed by its public methods."""
    found = [(name, getattr(heom_mpi, name)) for name in heom_mpi.__all__]
    yield from ((name, value) for name, value in found if inspect.isfunction(value))
    for name, value in found:
        if inspect.isclass(value):
            yield name, value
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


def _lines(name: str, value: Any) -> Iterator[str]:
    found = sections(value)
    yield f"{'###' if '.' in name else '##'} `{name}`\n"
    if inspect.isroutine(value) or "parameters" in found:
        yield f"`{name}{inspect.Signature(parameters(value))}`\n"
    yield f"{found['text']}\n"
    for kind in ("parameters", "attributes"):
        if kind in found:
            yield f"| {kind[:-1].title()} | Type | Meaning |\n|---|---|---|"
            for item in found[kind]:
                yield f"| `{item.name}` | {item.annotation or ''} | {_joined(item.description)} |"
            yield ""
    for item in found.get("returns", ()):
        yield f"Returns `{item.annotation or item.name}`. {_joined(item.description)}\n"
    for _, code in found.get("examples", ()):
        yield f"```pycon\n{code}\n```\n"


def _joined(text: str) -> str:
    return " ".join(text.split())


def reference() -> str:
    text = "\n".join(line for name, value in public_objects() for line in _lines(name, value))
    return text.replace("```", "\0").replace("``", "`").replace("\0", "```").strip()
