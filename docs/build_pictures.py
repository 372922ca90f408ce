"""Draw the pictures of the README and of performance.md: python docs/build_pictures.py."""

import re
from pathlib import Path

from matplotlib.figure import Figure

import flockopt as fo

FOLDER = Path(__file__).parent


def overview() -> Figure:
    figure = Figure(figsize=(9.5, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    start, targets = fo.tracking.diverging_targets(30, 6, n_ticks=120)
    fo.plot.tracking(fo.track(start, targets, max_step=0.2, radius=0.54), ax=left)
    fo.plot.sensor_study(fo.feasibility.sensor_study(tol=0.02), ax=right)
    right.set_title("a sensor network chooses whom to admit")
    return figure


def ratios() -> Figure:
    """The table of performance.md, so that each figure is still written only once."""
    text = (FOLDER / "performance.md").read_text(encoding="utf-8")
    text = text.partition("## Against baselines")[2].partition("\n## ")[0]
    rows = re.findall(r"^\| (.+?) \| (.+?) \|.*?\|.*?\| ([\d.,]+x) \|", text, re.M)
    values = [float(row[-1].strip("x").replace(",", "")) for row in rows]
    figure = Figure(figsize=(9.5, 0.8 + 0.2 * len(rows)), layout="constrained")
    ax = figure.subplots()
    colours = ["C0" if value >= 1 else "C3" for value in values]
    bars = ax.barh(range(len(rows)), [value - 1 for value in values], left=1, color=colours)
    ax.bar_label(bars, [row[-1] for row in rows], padding=2, fontsize=7)
    ax.set_yticks(range(len(rows)), [f"{row[0]} / {row[1]}" for row in rows], fontsize=8)
    ax.set(xscale="log", xlim=(0.01, 1e4), ylim=(len(rows), -1))
    ax.set_xlabel("the baseline's time over flockopt's")
    return figure


if __name__ == "__main__":
    for draw in overview, ratios:
        draw().savefig(FOLDER / f"{draw.__name__}.png", dpi=90)
