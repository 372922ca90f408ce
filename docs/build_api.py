"""Write api.md from the public signatures and docstrings: python docs/build_api.py."""

import dataclasses
import enum
import inspect
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

import flockopt
from flockopt._running.stepper import NetworkStepper, Stepper
from flockopt.decentralized._solver import Solver
from flockopt.network._steppers import Communicating

PAGE = Path(__file__).with_name("api.md")
EXTRAS = {"flockopt": ["mpi", "sklearn"], "flockopt.lmi": ["CvxpySolver"]}  # They need an extra.
HOOKS = "send", "receive", "start", "tuned_step"  # A first-order method's, for the library to call.
RUN_OPTIONS = "max_iter=1000000, max_time=None, history=False, progress=False"
HEAD = f"""# API reference

Every public name and signature. `help(name)` gives the parameters, their shapes and an example. In
a signature, `…` stands for `{RUN_OPTIONS}`.
`docs/build_api.py` writes this page.

## Steppers

A class that is marked with one of these has its members.

"""
# Each has the members of the one before.
STEPPERS = {
    "stepper": Stepper,
    "network stepper": NetworkStepper,
    "communicating": Communicating,
    "solver": Solver,
}


def parameters_of(function: object) -> list[inspect.Parameter]:
    if isinstance(function, type) and issubclass(function, Communicating):
        function = function.__init__  # Python 3.10 would report those of `__new__`.
    parameters = inspect.signature(function).parameters.values()
    return [p for p in parameters if p.name not in ("self", "cls")]


def signature(function: object) -> str:
    bare = [p.replace(annotation=p.empty) for p in parameters_of(function)]
    return str(inspect.Signature(bare)).replace(RUN_OPTIONS, "…")


def summary(thing: object) -> str:
    return " ".join(inspect.getdoc(thing).split("\n\n")[0].replace("``", "`").split())


def is_called(thing: object) -> bool:
    """Whether users call it. They only receive results, statuses and errors."""
    received = isinstance(thing, type) and issubclass(thing, enum.Enum | Exception)
    received = received or (dataclasses.is_dataclass(thing) and not hasattr(thing, "fit"))
    return not (received or inspect.isabstract(thing))


def members(kind: type) -> list[str]:
    """The fields, properties and methods, the last with their signatures."""
    is_a_result = dataclasses.is_dataclass(kind) and not is_called(kind)
    found = [f.name for f in dataclasses.fields(kind)] if is_a_result else []
    methods = []
    for name, member in inspect.getmembers(kind):
        if str(getattr(member, "__module__", "")).startswith("sklearn") or "request" in name:
            continue  # What an estimator inherits differs between versions of scikit-learn.
        if isinstance(member, property):
            found.append(name)
        elif callable(member) and not name.startswith("_") and not hasattr(tuple, name):
            is_a_hook = name in HOOKS and issubclass(kind, flockopt.FirstOrderMethod)
            methods += (
                []
                if is_a_hook and kind is not flockopt.FirstOrderMethod
                else [name + signature(member)]
            )
    return [f"`{name}`" for name in found + methods if not name.startswith("_")]


def own_members(kind: type, base: type) -> str:
    inherited = members(base)
    return ", ".join(member for member in members(kind) if member not in inherited)


def describe_class(name: str, kind: type, listed: dict[type, str]) -> str:
    """Members of a base that is listed already are not repeated."""
    base = next((base for base in kind.__mro__[1:] if base in listed), object)
    line = f"- **`{name}{signature(kind) if is_called(kind) else ''}`**"
    line += f" (*{listed[base]}*)" if base in listed else ""
    if issubclass(kind, Exception) or kind.__name__ == "CvxpySolver":  # The rest is inherited.
        return line
    if issubclass(kind, enum.Enum):
        return f"{line}: " + ", ".join(f"`{member.name}={member.value}`" for member in kind)
    return f"{line}: {own}" if (own := own_members(kind, base)) else line


def depth(thing: object) -> int:
    """Bases come first. Only ours count, since Python's own differ between its versions."""
    return sum(base.__module__.startswith("flockopt") for base in getattr(thing, "__mro__", ()))


def describe_module(path: str, module: ModuleType, listed: dict) -> Iterator[str]:
    yield from ("", f"## {path}", "", summary(module), "")
    found = {name: getattr(module, name) for name in [*module.__all__, *EXTRAS.get(path, [])]}
    for name in sorted(found, key=lambda name: (depth(found[name]), name)):
        member = found[name]
        if member in listed:
            yield f"- `{name}`, as above"
        elif isinstance(member, type):
            yield describe_class(name, member, listed)
        elif not isinstance(member, ModuleType):
            yield f"- **`{name}{signature(member)}`**"
        listed.setdefault(member, name)
    for name, member in sorted(found.items()):
        if isinstance(member, ModuleType):
            yield from describe_module(f"{path}.{name}", member, listed)


def page() -> str:
    lines, base, listed = [], object, {}
    for name, kind in STEPPERS.items():
        also = f" (*{listed[base]}*)" if base in listed else ""
        lines.append(f"- *{name}*{also}: {own_members(kind, base)}")
        base, listed[kind] = kind, name
    return HEAD + "\n".join([*lines, *describe_module("flockopt", flockopt, listed)]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
