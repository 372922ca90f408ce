"""Write api.md from the public signatures and docstrings: python docs/build_api.py."""

import dataclasses
import enum
import inspect
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

import flockopt

PAGE = Path(__file__).with_name("api.md")
EXTRAS = {"flockopt": ["mpi"], "flockopt.lmi": ["CvxpySolver"]}  # They need an extra.
HALVES = "send", "receive"  # A first-order method's, which only the library calls.
HEAD = """# API reference

Every public name, with its signature and summary. `help(name)` gives the parameters, their shapes
and an example. `docs/build_api.py` writes this page, and a test fails if the API differs from it.
"""


def signature(function: object) -> str:
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name not in ("self", "cls")]
    return str(inspect.Signature(bare))


def summary(thing: object) -> str:
    return " ".join(inspect.getdoc(thing).split("\n\n")[0].replace("``", "`").split())


def is_called(thing: object) -> bool:
    """Whether users call it. They only receive results, statuses and errors."""
    received = isinstance(thing, type) and issubclass(thing, enum.Enum | Exception)
    return not (received or dataclasses.is_dataclass(thing) or inspect.isabstract(thing))


def describe_class(path: str, kind: type, listed: dict[type, str]) -> Iterator[str]:
    """Members of a base that is listed already are not repeated."""
    base = next((base for base in kind.__mro__[1:] if base in listed), object)
    is_record = dataclasses.is_dataclass(kind)
    also = f" Also has what `{listed[base]}` has." if base in listed else ""
    yield f"- **`{path}{signature(kind) if is_called(kind) else ''}`**: {summary(kind)}{also}"
    if issubclass(kind, Exception) or kind.__name__ == "CvxpySolver":  # The rest is inherited.
        return
    if issubclass(kind, enum.Enum):
        yield "  - " + ", ".join(f"`{member.name} = {member.value}`" for member in kind)
        return
    names = [f.name for f in dataclasses.fields(kind)] if is_record else []
    names = [name for name in names if name not in getattr(base, "__dataclass_fields__", ())]
    members = [
        (name, member)
        for name, member in inspect.getmembers(kind)
        if not name.startswith("_")
        and not hasattr(tuple, name)
        and member != getattr(base, name, None)
    ]
    names += [name for name, member in members if isinstance(member, property)]
    if public := [f"`{name}`" for name in names if not name.startswith("_")]:
        yield "  - " + ", ".join(public)
    for name, member in members:
        if callable(member) and (name not in HALVES or "Node" in path):
            yield f"  - `{name}{signature(member)}`: {summary(member)}"


def describe_module(path: str, module: ModuleType, listed: dict) -> Iterator[str]:
    yield from ("", f"## {path}", "", summary(module), "")
    members = {name: getattr(module, name) for name in [*module.__all__, *EXTRAS.get(path, [])]}
    depth = {name: len(getattr(member, "__mro__", ())) for name, member in members.items()}
    for name in sorted(members, key=lambda name: (depth[name], name)):
        member = members[name]
        if member in listed:
            yield f"- `{name}`: the same as `{listed[member]}`."
        elif isinstance(member, type):
            yield from describe_class(name, member, listed)
        elif not isinstance(member, ModuleType):
            yield f"- **`{name}{signature(member)}`**: {summary(member)}"
        listed.setdefault(member, f"{path}.{name}")
    for name, member in sorted(members.items()):
        if isinstance(member, ModuleType):
            yield from describe_module(f"{path}.{name}", member, listed)


def page() -> str:
    return HEAD + "\n".join(describe_module("flockopt", flockopt, {})) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
