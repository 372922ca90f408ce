"""Five robots on a ring locate 15 landmarks, each from its own camera sightings only.

The data is set 7 of the UTIAS Multi-Robot Cooperative Localization and Mapping data set (K. Leung,
University of Toronto, 2009), with each robot's true pose interpolated to its sightings. Pass a
folder with two comma-separated UTF-8 files, in metres and radians, with ids from 0:

    sightings.csv   robot, landmark, robot_x, robot_y, robot_heading, range, bearing
    landmarks.csv   landmark, x, y
"""

import argparse
import csv
from pathlib import Path

import numpy as np

import flockopt as fo


def read_columns(path: Path, names: str) -> np.ndarray:
    with path.open(newline="", encoding="utf-8-sig") as file:
        rows = csv.DictReader(file, restval="", skipinitialspace=True)
        try:
            return np.array([[float(row[name]) for name in names.split()] for row in rows]).T
        except (KeyError, ValueError, csv.Error) as error:
            raise ValueError(
                f"{path}, line {rows.line_num}: expected UTF-8 with numbers in the "
                f"comma-separated columns {names} ({error})"
            ) from None


def load(folder: Path) -> tuple[list[list[np.ndarray]], np.ndarray]:
    """Where each robot saw each landmark, as readings[landmark][robot], and the survey."""
    robot, landmark, x, y, heading, distance, bearing = read_columns(
        folder / "sightings.csv", "robot landmark robot_x robot_y robot_heading range bearing"
    )
    angle = heading + bearing
    seen_at = np.column_stack([x + distance * np.cos(angle), y + distance * np.sin(angle)])
    ids, *survey = read_columns(folder / "landmarks.csv", "landmark x y")
    readings = [[seen_at[(landmark == j) & (robot == i)] for i in np.unique(robot)] for j in ids]
    return readings, np.column_stack(survey)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    try:
        readings, survey = load(parser.parse_args().folder)
    except (OSError, ValueError) as error:
        parser.exit(1, f"{error}\n")

    ring = fo.Network.ring(len(readings[0]))
    errors = []
    for j, sightings in enumerate(readings):
        result = fo.minimize(fo.costs.Huber(sightings, delta=0.1), ring, x0=[0, 0])
        x, y = result.x
        errors.append(np.linalg.norm(result.x - survey[j]))
        print(f"landmark {j:2}: ({x:6.3f}, {y:6.3f}), {errors[-1]:.3f} m off. {result.message}")
    print(f"RMS distance from the survey: {np.sqrt(np.mean(np.square(errors))):.3f} m")


if __name__ == "__main__":
    main()
