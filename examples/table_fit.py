"""Fit a raw scikit-learn table whose rows are dealt out over a sensor network, by every method.

Pass the positions of the 54 motes of the Intel Berkeley Research Lab (Bodik, Hong, Guestrin,
Madden, Paskin and Thibaux, 2004): a table with x_location and y_location, in metres.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from number_table import read_columns
from sklearn import datasets
from sklearn.linear_model import LogisticRegression

import flockopt as fo

METHODS = [None, "lbfgs", "newton_tracking", "gradient_tracking", "nids", "admm"]
METHODS += ["dual_averaging", "gradient_descent"]


def problem(name: str, n_agents: int) -> tuple[fo.costs.Cost, np.ndarray]:
    """The agents' cost, with a column of ones, and a central fit of the same."""
    options = {"scaled": False} if name == "diabetes" else {}
    X, y = getattr(datasets, f"load_{name}")(return_X_y=True, **options)
    X = np.column_stack([X, np.ones(len(X))])
    rows, targets = ([array[i::n_agents] for i in range(n_agents)] for array in (X, y))
    if name == "diabetes":
        return fo.costs.LeastSquares(rows, targets), np.linalg.lstsq(X, y, rcond=None)[0]
    central = LogisticRegression(solver="newton-cholesky", fit_intercept=False, tol=1e-14)
    return fo.costs.Logistic(rows, targets, l2=1 / n_agents), central.fit(X, y).coef_[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("positions", type=Path)
    parser.add_argument("--table", choices=["diabetes", "breast_cancer"], default="diabetes")
    parser.add_argument("--radius", type=float, default=6.0, help="of the radio, in metres")
    parser.add_argument("--max-iter", type=int, default=100_000)
    parser.add_argument("--output", type=Path, default=Path("table_fit.png"))
    arguments = parser.parse_args()

    try:
        positions = np.column_stack(read_columns(arguments.positions, "x_location y_location"))
    except (OSError, ValueError) as error:
        parser.exit(1, f"{error}\n")
    network = fo.Network.from_positions(positions, arguments.radius)
    cost, central = problem(arguments.table, network.n_agents)

    figure = Figure(figsize=(7, 4), layout="constrained")
    ax = figure.subplots()
    print(f"{'method':<20}{'rounds':>10}{'bytes':>16}{'error':>10}")
    for method in METHODS:
        fit = fo.minimize(cost, network, method=method, max_iter=arguments.max_iter, history=True)
        errors = abs(fit.history.x - central).max(axis=1) / abs(central).max()
        label = method or f"{fit.method} (default)"
        print(f"{label:<20}{fit.nit:>10,}{fit.n_bytes:>16,}{errors[-1]:>10.0e}")
        ax.loglog(fit.history.n_bytes[1:], errors[1:], ".-" if method is None else "-", label=label)
    ax.set(
        xlabel="bytes sent", ylabel="relative error", title=f"raw {arguments.table} on {network}"
    )
    ax.legend()
    figure.savefig(arguments.output, dpi=90)


if __name__ == "__main__":
    main()
