"""Draw the picture of the README: python docs/build_pictures.py."""

from pathlib import Path

from matplotlib.figure import Figure

import flockopt as fo

FOLDER = Path(__file__).parent


def overview() -> Figure:
    figure = Figure(figsize=(9.5, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    start, targets = fo.tracking.diverging_targets(14, 6, n_ticks=45)
    fo.plot.tracking(fo.track(start, targets, max_step=0.2, radius=0.54, separation=0.6), ax=left)
    left.set_title("robots cover moving targets, and keep apart")
    fo.plot.sensor_study(fo.feasibility.sensor_study(tol=0.02), ax=right)
    right.set_title("a sensor network chooses whom to admit")
    return figure


if __name__ == "__main__":
    overview().savefig(FOLDER / "overview.png", dpi=90)
