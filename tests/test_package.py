"""Imports, memory, the command line, plots, examples and docs."""

import ast
import graphlib
import json
import re
import sys

import numpy as np
import pytest
from matplotlib.image import imread

import flockopt as fo
from bench import manual
from docs import build_api
from flockopt import _demo
from flockopt.__main__ import main
from tests.released import parameters_from, public_api
from tests.support import ROOT, peak_bytes, run_python

HEAVY = "{'numba', 'scipy', 'matplotlib', 'cvxpy', 'clarabel', 'networkx', 'tqdm'}"


@pytest.mark.parametrize(
    ("code", "loaded"),
    [
        ("pass", []),
        ("fo.sets.Ball(0, 1).project([2])", []),
        ("fo.Tracker([[0]], 1, max_step=1, radius=1).step([[2]])", []),
        ("fo.max_feasible_subset([fo.sets.Custom(abs, 1), fo.sets.Ball([-5], 1)])", []),
        ("fo.OnlineGradientDescent([0], step_size=1, constraint=fo.sets.Ball(0, 1)).step([2])", []),
        ("fo.lmi.solve([[1]], [[[1]]])", ["scipy"]),
        ("fo.lmi.solve([[1]], [[[1]]], [-1])", ["scipy"]),
        ("fo.lmi.solve([[1]], [[[1]]], [1], constraint=fo.sets.Ball(0, 2))", ["clarabel", "scipy"]),
        ("fo.sensing.Team([[0, 0]], 1).step([[[3, 4]]])", ["scipy"]),
        ("fo.average([1, 2], fo.Network.path(2))", ["scipy"]),
    ],
)
def test_heavy_libraries_load_on_use(code, loaded):
    script = f"import sys, flockopt as fo; {code}; print(sorted({HEAVY} & set(sys.modules)))"
    assert ast.literal_eval(run_python("-c", script)) == loaded


@pytest.mark.parametrize("setting", ["enable", "disable"])
def test_loading_leaves_the_garbage_collector_as_it_was(setting):
    script = f"import gc, flockopt as fo; gc.{setting}(); fo.Tracker; print(gc.isenabled())"
    assert run_python("-c", script) == f"{setting == 'enable'}\n"


def test_every_exported_name_exists():
    assert all(getattr(fo, name) for name in fo.__all__)
    assert not hasattr(fo, "minimise")


def test_the_core_never_imports_the_api():
    sources = [path for path in (ROOT / "core").rglob("*") if path.suffix in (".py", ".pyx")]
    assert sources
    for path in sources:
        assert not re.search(r"^\s*(from|import) flockopt\b", path.read_text(), re.M), path


def test_memory_is_linear_in_the_edges():
    def job(side):
        network, values = fo.Network.grid(side, side), np.ones((side * side, 2))
        fo.Consensus(values, network, method="chebyshev").step(3)
        fo.GradientTracking(fo.costs.Quadratic(np.eye(2), values), network).step(3)

    job(150)
    assert peak_bytes(lambda: job(450)) < 1.1 * 9 * peak_bytes(lambda: job(150))


def test_demo_agrees_with_its_references_and_draws(tmp_path, capsys):
    assert main(["demo", "--output", str(tmp_path)]) == 0
    printed, pictures = capsys.readouterr().out, list(tmp_path.glob("*.png"))
    assert all(f"\n{family}: " in printed for family in _demo.FAMILIES)
    assert len(pictures) == printed.count("(within ")
    assert all(imread(picture).std() > 0.01 for picture in pictures)


def test_demo_fails_on_a_wrong_answer(tmp_path, capsys, monkeypatch):
    average = fo.average
    monkeypatch.setattr(fo, "average", lambda values, *a, **k: average(values + 1, *a, **k))
    assert main(["demo", "consensus", "--output", str(tmp_path)]) == 1
    assert "FAILED" in capsys.readouterr().out


def test_without_extras(tmp_path, capsys, monkeypatch):
    for module in "matplotlib", "matplotlib.pyplot", "tqdm.auto", "cvxpy":
        monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.delitem(vars(fo.lmi), "CvxpySolver", raising=False)  # If a test has loaded it.
    assert main(["demo", "consensus", "--output", str(tmp_path)]) == 0
    assert "No pictures" in capsys.readouterr().out
    with pytest.raises(ImportError, match="'plot' extra"):
        fo.plot.network(fo.Network.ring(3))
    with pytest.raises(ImportError, match="'cvxpy' extra"):
        fo.lmi.CvxpySolver()
    with pytest.raises(ImportError, match="'progress' extra"):
        fo.average([1, 2], fo.Network.path(2), progress=True)


def test_plots_show_the_data():
    path = fo.plot.network(fo.Network.path(3)).lines[0].get_xydata()
    assert path[np.isfinite(path[:, 0])].tolist() == [[0, 0], [1, 0], [1, 0], [2, 0]]
    assert fo.plot.network(fo.Network.ring(5, directed=True)).collections[0].N == 5
    result = fo.average(range(9), fo.Network.ring(9), history=True)
    assert fo.plot.convergence(result).lines[0].get_ydata()[-1] == result.residual
    with pytest.raises(ValueError, match="history=True"):
        fo.plot.convergence(fo.average(range(9), fo.Network.ring(9)))


def test_landmark_example(data):
    printed = run_python(ROOT / "examples" / "mrclam_landmarks.py", data("mrclam"))
    assert printed.endswith("survey: 0.033 m\n")


@pytest.mark.parametrize(
    "page",
    [
        page
        for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
        if "```python" in page.read_text()
    ],
    ids=lambda page: page.name,
)
def test_code_in_the_docs_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.S)), names)
    results = [value for value in names.values() if isinstance(value, fo.Result)]
    assert all(result.success for result in results)


def test_the_public_signatures_are_those_of_the_reference():
    assert build_api.page() == build_api.PAGE.read_text(encoding="utf-8")


def test_the_manual_has_the_recorded_figures():
    for page, text in manual.pages(manual.load()):
        assert page.read_text(encoding="utf-8") == text, "run python -m bench.manual"


@pytest.mark.parametrize("release", ["0.1", "0.2"])
def test_every_released_signature_still_holds(release):
    def holds(released, present):
        """Additions with defaults pass. So does another default, as long as there is one."""
        by_name = {p["name"]: p for p in present}
        positional = [p["name"] for p in released if p["kind"] == "POSITIONAL_OR_KEYWORD"]
        return (
            [p["name"] for p in present[: len(positional)]] == positional
            and all(p["name"] in by_name for p in released)
            and all(
                by_name[p["name"]]["kind"] in (p["kind"], "POSITIONAL_OR_KEYWORD") for p in released
            )
            and all(
                p["optional"]
                for p in present
                if p["name"] not in [q["name"] for q in released if not q["optional"]]
            )
        )

    released = json.loads((ROOT / "tests" / f"released_{release}.json").read_text())
    present = public_api()
    assert len(released) > 500
    assert [name for name in released if name not in present] == []
    unpack = {
        name: [parameters_from(api[name] or []) for api in (released, present)] for name in released
    }
    assert [name for name, pair in unpack.items() if released[name] and not holds(*pair)] == []
    assert not holds(*map(parameters_from, (["a", "*b="], ["a"])))
    assert not holds(*map(parameters_from, (["a"], ["a", "b"])))


LAYERS = [
    ["_loading"],
    ["_input"],
    ["_stored", "_result", "_running"],
    ["network", "costs"],
    ["sets"],
    ["regularizers"],
    ["_problem", "collisions"],
    ["consensus", "tracking", "online", "completion", "lmi"],
    ["decentralized", "allocation"],
    ["feasibility", "sensing", "sde"],
    ["nodes", "mpi", "plot", "sklearn"],
    ["_demo", "_version_1", "_warm_up"],
]
CORE_LAYERS = [
    ["support"],
    ["linalg", "jit"],
    ["network", "costs"],
    ["sets"],
    ["regularizers", "collisions", "problem"],
    ["consensus", "tracking", "online", "completion", "lmi"],
    ["decentralized", "allocation"],
    ["feasibility", "sensing", "sde"],
    ["nodes"],
]
PACKAGE = ROOT / "pyapi" / "flockopt"
CORE = ROOT / "core" / "flockopt_core"


def imports():
    """For each module, ours that it imports anywhere: at the top, in a function, or for types."""
    paths = {
        ".".join(p.relative_to(PACKAGE).with_suffix("").parts): p for p in PACKAGE.rglob("*.py")
    }
    paths = {name.removesuffix(".__init__"): path for name, path in paths.items()}
    for name, path in paths.items():
        used = set()
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and f"{node.module}.".startswith("flockopt."):
                module = node.module.removeprefix("flockopt").lstrip(".")
                inner = [f"{module}.{alias.name}".lstrip(".") for alias in node.names]
                used |= {each if each in paths else module for each in inner}
        if name not in ("__init__", "__main__"):
            yield name, used - {"", name}


def test_imports_point_only_downward():
    height = {family: k for k, layer in enumerate(LAYERS) for family in layer}
    assert {path.stem for path in PACKAGE.iterdir() if path.stem[:2] != "__"} - {"py"} == set(
        height
    )
    for name, used in imports():
        family = name.partition(".")[0]
        above = {other.partition(".")[0] for other in used}
        above = {other for other in above if height[other] >= height[family]}
        assert above <= (set(LAYERS[2]) if family in LAYERS[2] else {family}), name


def test_imports_and_cimports_in_the_core_point_only_downward():
    height = {room: k for k, layer in enumerate(CORE_LAYERS) for room in layer}
    sources = [path for path in CORE.rglob("*") if path.suffix in (".py", ".pyx", ".pxd")]
    for path in sources:
        if path.parent == CORE:
            assert path.stem == "__init__", "every module belongs in a room"
            continue
        room = path.relative_to(CORE).parts[0]
        used = re.findall(
            r"^\s*(?:from|c?import) flockopt_core(?:\.| import )(\w+)", path.read_text(), re.M
        )
        assert {other for other in used if height[other] >= height[room]} <= {room}, path


def test_no_imports_form_a_circle():
    graph = dict(imports())
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) >= len(graph) > 100
