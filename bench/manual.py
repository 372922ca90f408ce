"""The manual's figures. `make bench` keeps them in figures.json, and writes the pages from that.

A page marks a place for a table with ``<!-- name -->`` and ``<!-- end -->``.
``python -m bench.manual`` writes the pages again without measuring.
"""

import json
import re
from pathlib import Path

from bench.floors import HEADLINES, SECTIONS

ROOT = Path(__file__).parents[1]
FIGURES = ROOT / "bench" / "figures.json"
PLACE = re.compile(r"(<!-- (?!end)([\w ',-]+) -->\n).*?(<!-- end -->)", re.S)


def duration(seconds):
    for unit, size in ("s", 1), ("ms", 1e-3), ("µs", 1e-6):
        if seconds >= 0.9995 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds / 1e-9:.3g} ns"


def times(ratio, digits=2):
    """Two digits are all that a shared machine gives."""
    return f"{float(f'{ratio:.{digits}g}'):,g}x"


def volume(n_bytes):
    power = max((len(str(int(n_bytes))) - 1) // 3, 0)
    return f"{n_bytes / 1000**power:.3g} {['bytes', 'kB', 'MB', 'GB', 'TB'][power]}"


def _markdown(head, rows):
    lines = [f"| {' | '.join(map(str, cells))} |".replace("|  |", "| |") for cells in (head, *rows)]
    return "\n".join([lines[0], "|---" * len(head) + "|", *lines[1:]]) + "\n"


def _ranked(races, work):
    """(baseline, figures) from the best baseline to the worst."""
    return sorted(races.get(work, {}).items(), key=lambda item: item[1]["ratio"])


def _against(baseline, race):
    caveat = f" ({race['caveat']})" if race.get("caveat") else ""
    return f"{times(race['ratio'])} {baseline}{caveat}"


def _comparison(races, works, weaker=True):
    rows = []
    for work in works:
        if ranked := _ranked(races, work):
            best, *others = (_against(*item) for item in ranked)
            rows.append([work, duration(ranked[0][1]["ours"]), best, "; ".join(others)])
    head = ["Work", "flockopt", "Against the best", "Against others"]
    return _markdown(head[: 3 + weaker], [row[: 3 + weaker] for row in rows])


def _each(races, section, head, cells):
    found = [(work, *item) for work in SECTIONS[section] for item in _ranked(races, work)]
    return _markdown(head, [cells(*row) for row in found])


def _starts(races):
    first, later = (
        {work.partition(",")[0]: duration(race["ours"]) for work in SECTIONS["cold starts"]
         for _, race in _ranked(races, work) if process in work}
        for process in ("first process", "later process")
    )  # fmt: skip
    return _markdown(["Family", "First process", "Later"], [[f, first[f], later[f]] for f in later])


def texts(figures):
    """What goes into each place."""
    races = figures["races"]
    found = {name: _comparison(races, SECTIONS[name]) for name in ("answers", "ticks", "kernels")}
    found["estimators"] = _comparison(races, SECTIONS["estimators"], weaker=False)
    found["headlines"] = _comparison(races, HEADLINES, weaker=False)
    found["cold starts"] = _starts(races)
    found["growth"] = _each(
        races,
        "growth",
        ["Work", "Time", "Factor"],
        lambda work, _, race: [work, duration(race["ours"]), f"{1 / race['ratio']:.1f}"],
    )
    found["limits"] = _each(
        races,
        "limits",
        ["Work", "Limit", "Share reached"],
        lambda work, limit, race: [work, limit, f"{race['ratio']:.0%}"],
    )
    found["private parts"] = _comparison(races, SECTIONS["private parts"])
    found["notes"] = "".join(f"- {line}\n" for line in figures["notes"].values())
    for name, table in figures["tables"].items():
        found[name] = _markdown(table["head"], [[key, *row] for key, row in table["rows"].items()])
    return found


def pages(figures):
    """Each page that has figures, as it should be."""
    filling = texts(figures)
    for page in ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")):
        text, count = PLACE.subn(lambda m: m[1] + filling[m[2]] + m[3], page.read_text("utf-8"))
        if count:
            yield page, text


def draw(races):
    from matplotlib.figure import Figure

    works = [work for name in ("answers", "ticks") for work in SECTIONS[name] if work in races]
    best = [_ranked(races, work)[0] for work in works]
    ratios = [race["ratio"] for _, race in best]
    figure = Figure(figsize=(13, 0.8 + 0.24 * len(works)), layout="constrained")
    ax, colours = figure.subplots(), ["C0" if ratio >= 1 else "C3" for ratio in ratios]
    bars = ax.barh(works, [ratio - 1 for ratio in ratios], left=1, color=colours)
    ax.bar_label(bars, [f"{times(race['ratio'])} {name}" for name, race in best], padding=3, size=8)
    ax.set(xscale="log", xlim=(min(ratios) / 40, max(ratios) * 150), ylim=(len(works), -1))
    ax.set_xlabel("the best baseline's time over flockopt's")
    figure.savefig(ROOT / "docs" / "ratios.png", dpi=90)


def load():
    return json.loads(FIGURES.read_text("utf-8"))


def write(races=(), tables=(), notes=()):
    """Whatever was not measured this time keeps its figures."""
    figures = load()
    for work, by_baseline in dict(races).items():
        figures["races"].setdefault(work, {}).update(by_baseline)
    for name, table in dict(tables).items():
        rows = figures["tables"].get(name, {}).get("rows", {})
        figures["tables"][name] = {"head": table["head"], "rows": rows | table["rows"]}
    figures["notes"].update(notes)
    FIGURES.write_text(json.dumps(figures, indent=1, ensure_ascii=False) + "\n", "utf-8")
    for page, text in list(pages(figures)):
        page.write_text(text, "utf-8")
    draw(figures["races"])


if __name__ == "__main__":
    write()
