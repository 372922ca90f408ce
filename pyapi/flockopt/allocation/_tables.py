"""How the root of an allocation is stored."""

from types import SimpleNamespace

import numpy as np

from flockopt._stored import Field, Given, Record, Table
from flockopt_core.allocation.root import Root, Verdict
from flockopt_core.allocation.sweep import Question

_SEARCH = Table(
    t="t",
    span="span",
    first_slope="first_slope",
    low="low",
    high="high",
    older_width="older_width",
    last_width="last_width",
    trials="trials",
)
_ROOT = Table(
    question=Given("question.numbers", load=Question.of),
    verdict=Field("verdict", lambda number: Verdict(number).name, lambda name: Verdict[name]),
    slack=Field("slack", np.array, np.array),
    start=Field("start", np.array, np.array),
    direction=Field("direction", np.array, np.array),
    search=Field(  # Python sees a C struct as a dict.
        "search",
        lambda struct: _SEARCH.save(SimpleNamespace(**struct)),
        lambda record: _SEARCH.build(dict, record),
    ),
    hold="damping",
    residual="residual",
    steps="steps",
    centres="centres",
    sweeps="sweeps",
    surveys="surveys",
    infeasible="infeasible",
)


def root_entry(source: str) -> Field:
    return Field(source, _ROOT.save, _restored)


def _restored(record: Record) -> Root:
    root = Root(**_ROOT.given(record))
    _ROOT.load(root, record)
    return root
