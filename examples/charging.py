"""A hundred vehicles share a feeder for a day, each keeping its own needs to itself.

A vehicle's variables are its power in each hour. It pays the tariff, a little for wear, and a
penalty on the energy that it lacks when it leaves. The feeder's limit in each hour is a resource.
"""

import argparse

import numpy as np

import flockopt as fo

N, HOURS, FEEDER, CHARGER = 100, np.arange(24), 220.0, 7.0  # Hours count from noon; kW.
TARIFF = 0.2 + 0.1 * np.cos((HOURS - 5) * np.pi / 12)  # For a kWh.
PENALTY, WEAR = 1.0, 0.002  # For a kWh squared, and for a kW squared.


def fleet(seed=0):
    """The costs, the most power that each vehicle can draw in each hour, and the energy needed."""
    rng = np.random.default_rng(seed)
    arrives, leaves = rng.integers(3, 10, (N, 1)), rng.integers(17, 23, (N, 1))
    needs = rng.uniform(10, 40, N)
    # PENALTY * (sum(x) - need)**2 / 2 + WEAR * sum(x**2) / 2 + TARIFF @ x, but for a constant
    cost = fo.costs.Quadratic(PENALTY + WEAR * np.eye(24), TARIFF - PENALTY * needs[:, None])
    return cost, CHARGER * ((arrives <= HOURS) & (leaves > HOURS)), needs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", metavar="FILE", help="draw the load and the prices")
    picture = parser.parse_args().output

    (cost, upper, needs), network = fleet(), fo.Network.random_geometric(N, seed=0)
    shared, alone = (
        fo.allocate(cost, network, np.full((N, 24), limit / N), 0, upper, at_most=True)
        for limit in (FEEDER, N * CHARGER)
    )
    print(f"{shared.message} That is {shared.n_sweeps} sweeps.")
    print(f"Energy delivered: {shared.x.sum() / needs.sum():.1%} of the need")
    print(f"Peak load: {alone.x.sum(0).max():.1f} kW with no limit, {shared.x.sum(0).max():.1f} kW")

    if picture:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(9, 3.6), layout="constrained")
        (load, price), edges = figure.subplots(1, 2), np.arange(25)
        load.stairs(shared.x.sum(0), edges, fill=True, label="with the limit")
        load.stairs(alone.x.sum(0), edges, color="C1", label="without")
        load.axhline(FEEDER, color="black", linestyle=":", label="the feeder's limit")
        price.stairs(TARIFF - shared.prices, edges, baseline=None, label="with the feeder's price")
        price.stairs(TARIFF, edges, baseline=None, label="the tariff")
        for axes, name in (load, "Load (kW)"), (price, "Price of a kWh"):
            axes.set(xlabel="Hours after noon", ylabel=name)
            axes.legend()
        figure.savefig(picture, dpi=110)


if __name__ == "__main__":
    main()
