"""Five robots on a ring locate 15 landmarks, each from its own camera sightings only.

The data is set 7 of the UTIAS Multi-Robot Cooperative Localization and Mapping data set (K. Leung,
University of Toronto, 2009), with each robot's true pose interpolated to its sightings. Pass a
folder with two tables that have these columns, in metres and radians:

    sightings.csv   robot, landmark, robot_x, robot_y, robot_heading, range, bearing
    landmarks.csv   landmark, x, y
"""

import argparse
from pathlib import Path

import numpy as np
from number_table import read_columns

import flockopt as fo


def load(folder: Path) -> tuple[dict[int, list[np.ndarray]], dict[int, np.ndarray]]:
    """Where each robot saw each landmark, as readings[landmark][robot], and survey[landmark]."""
    names = "robot landmark robot_x robot_y robot_heading range bearing"
    robot, landmark, x, y, heading, distance, bearing = read_columns(
        folder / "sightings.csv", names, ids="robot landmark"
    )
    angle = heading + bearing
    seen_at = np.column_stack([x + distance * np.cos(angle), y + distance * np.sin(angle)])
    readings = {
        int(j): [seen_at[(landmark == j) & (robot == i)] for i in np.unique(robot)]
        for j in np.unique(landmark)
    }
    ids, *places = read_columns(path := folder / "landmarks.csv", "landmark x y", ids="landmark")
    survey = dict(zip(map(int, ids), np.column_stack(places), strict=True))
    if len(survey) < len(ids):
        raise ValueError(f"{path} lists a landmark twice")
    if unknown := sorted(readings.keys() - survey.keys()):
        raise ValueError(f"{path} lacks the landmarks {unknown}, which were sighted")
    return readings, survey


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    try:
        readings, survey = load(parser.parse_args().folder)
    except (OSError, ValueError) as error:
        parser.exit(1, f"{error}\n")

    errors = []
    for j in sorted(survey):
        if j not in readings:
            print(f"landmark {j:2}: never seen")
            continue
        ring = fo.Network.ring(len(readings[j]))
        result = fo.minimize(fo.costs.Huber(readings[j], delta=0.1), ring, x0=[0, 0])
        x, y = result.x
        errors.append(np.linalg.norm(result.x - survey[j]))
        print(f"landmark {j:2}: ({x:6.3f}, {y:6.3f}), {errors[-1]:.3f} m off. {result.message}")
    print(f"RMS distance from the survey: {np.sqrt(np.mean(np.square(errors))):.3f} m")


if __name__ == "__main__":
    main()
