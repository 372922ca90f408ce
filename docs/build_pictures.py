"""Draw the manual's pictures, other than that of the ratios. `make bench` runs this."""

import subprocess
import sys
from pathlib import Path

from matplotlib.figure import Figure

import flockopt as fo

FOLDER = Path(__file__).resolve().parent
MOTES = FOLDER.parents[1] / "shared" / "data" / "intel_lab" / "mote_locs.txt"


def overview() -> Figure:
    figure = Figure(figsize=(9.5, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    start, targets = fo.tracking.diverging_targets(14, 6, n_ticks=45)
    fo.plot.tracking(fo.track(start, targets, max_step=0.2, radius=0.54, separation=0.6), ax=left)
    left.set_title("robots cover moving targets, and keep apart")
    fo.plot.sensor_study(fo.feasibility.sensor_study(tol=0.02), ax=right)
    right.set_title("a sensor network chooses whom to admit")
    return figure


def by_example(name: str, *arguments: Path) -> None:
    script, picture = FOLDER.parent / "examples" / f"{name}.py", FOLDER / f"{name}.png"
    subprocess.run([sys.executable, script, *arguments, "--output", picture], check=True)


if __name__ == "__main__":
    overview().savefig(FOLDER / "overview.png", dpi=90)
    by_example("charging")
    if MOTES.exists():
        by_example("table_fit", MOTES)
