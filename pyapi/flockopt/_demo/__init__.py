"""Built-in scenarios. A family's module has a `scenarios()` generator of `Scenario`."""

import importlib
import importlib.util
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from time import perf_counter
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

T = TypeVar("T")

FAMILIES = (
    "consensus",
    "decentralized",
    "allocation",
    "feasibility",
    "tracking",
    "collisions",
    "online",
    "completion",
    "lmi",
    "sensing",
    "sde",
)


@dataclass(frozen=True, kw_only=True)
class Scenario:
    name: str
    story: str
    answer: ArrayLike
    seconds: float
    effort: str
    reference_name: str
    reference: ArrayLike
    tolerance: float
    draw: Callable[[Any, Any], object]  # on a left and a right axes


def timed(work: Callable[[], T]) -> tuple[T, float]:
    """The result and the time of a second call; the first may compile."""
    work()
    began = perf_counter()
    return work(), perf_counter() - began


def run(families: Iterable[str], folder: Path) -> bool:
    """Print every scenario, and return whether all agree with their references."""
    can_draw = importlib.util.find_spec("matplotlib") is not None
    print("Times are for a second call. The very first run also compiles, for a few seconds.")
    all_agree = True
    for family in families:
        for scenario in importlib.import_module(f"{__name__}.{family}").scenarios():
            print(f"\n{family}: {scenario.story}")
            all_agree &= _report(scenario)
            if can_draw:
                print(f"  {'picture':<24}{_save(scenario, folder)}", flush=True)
    if not can_draw:
        print("\nNo pictures: they need Matplotlib, from flockopt's 'plot' extra.")
    return all_agree


def _report(scenario: Scenario) -> bool:
    answer, reference = np.asarray(scenario.answer), np.asarray(scenario.reference)
    difference = float(abs(answer - reference).max())
    agrees = difference <= scenario.tolerance
    verdict = "within" if agrees else "FAILED, above"
    with np.printoptions(precision=7, suppress=True, floatmode="fixed"):
        print(f"  {'flockopt':<24}{answer!s}   {scenario.effort}, {1e3 * scenario.seconds:.2f} ms")
        print(f"  {scenario.reference_name:<24}{reference!s}")
    print(f"  {'difference':<24}{difference:.1e} ({verdict} {scenario.tolerance:g})")
    return agrees


def _save(scenario: Scenario, folder: Path) -> Path:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 4.4), layout="constrained")
    figure.suptitle(scenario.story)
    scenario.draw(*figure.subplots(1, 2))
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{scenario.name}.png"
    figure.savefig(path, dpi=110)
    return path
