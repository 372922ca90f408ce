"""The public API as data.

`released_0.1.json` is that of commit 2d89227, and `released_0.2.json` that of commit 8d6bd71. They
must never change.
"""

import dataclasses
import inspect
from types import ModuleType

import flockopt
from docs.build_api import EXTRAS, is_called, parameters_of

MARKS = {"KEYWORD_ONLY": "*", "VAR_POSITIONAL": "...", "VAR_KEYWORD": "**"}


def parameters(function):
    """Each is its name, after a mark for its kind, and with "=" if it may be left out."""
    return [
        MARKS.get(p.kind.name, "")
        + p.name
        + "=" * (p.default is not p.empty or "VAR" in p.kind.name)
        for p in parameters_of(function)
    ]


def parameters_from(words):
    kinds = {mark: kind for kind, mark in MARKS.items()} | {"": "POSITIONAL_OR_KEYWORD"}
    names = [word.strip("*.=") for word in words]
    return [
        {"name": name, "kind": kinds[word.partition(name)[0]], "optional": word.endswith("=")}
        for name, word in zip(names, words, strict=True)
    ]


def public_api(path="flockopt", module=flockopt):
    """Every public name and member, with its parameters if users call it."""
    api = {}
    for name in [*module.__all__, *EXTRAS.get(path, [])]:
        thing, full = getattr(module, name), f"{path}.{name}"
        if isinstance(thing, ModuleType):
            api |= public_api(full, thing)
            continue
        api[full] = parameters(thing) if is_called(thing) else None
        if inspect.isclass(thing) and name != "CvxpySolver":
            fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else []
            members = {field.name: None for field in fields} | dict(inspect.getmembers(thing))
            for key, member in members.items():
                if not key.startswith("_") and not hasattr(Exception, key) and not hasattr(0, key):
                    ours = inspect.isroutine(member) and not hasattr(tuple, key)
                    api[f"{full}.{key}"] = parameters(member) if ours else None
    return api
