"""Economic dispatch on a real grid, cold and warm."""

import importlib.util
import itertools

import clarabel
import numpy as np
import pytest
from scipy import sparse

import flockopt as fo
from bench.manual import volume
from bench.test_mpi import Job
from tests.support import DATA, power_grid


@pytest.fixture(scope="module")
def grid():
    if not (DATA / "grids").exists():
        pytest.skip("the grids data is not in ../shared/data")
    return power_grid(DATA / "grids" / "pegase1354")


def central(grid):
    """Clarabel on the generators alone: a function of the total demand, giving its solution."""
    own, settings = grid["lower"] < grid["upper"], clarabel.DefaultSettings()
    cost, m, settings.verbose = grid["cost"], int(own.sum()), False
    linear = cost.gradient([0.0]).ravel()
    P = sparse.diags((cost.gradient([1.0]).ravel() - linear)[own], format="csc")
    A = sparse.vstack([np.ones((1, m)), sparse.eye(m), -sparse.eye(m)], format="csc")
    cones = [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(2 * m)]

    def solve(demand):
        b = np.r_[demand - grid["lower"][~own].sum(), grid["upper"][own], -grid["lower"][own]]
        return clarabel.DefaultSolver(P, linear[own], A, b, cones, settings).solve()

    return solve


@pytest.mark.row("dispatch, 1,354 buses")
def test_dispatch_against_clarabel(race, note, grid):
    result, solve, total = fo.allocate(**grid), central(grid), grid["demand"].sum()
    error = abs(result.prices[0] / -solve(total).z[0] - 1)
    assert (result.success, error < 1e-5) == (True, True)
    ours, theirs = (lambda: fo.allocate(**grid)), (lambda: solve(total).solve_time)
    sent = volume(result.n_bytes)
    race(
        "dispatch, 1,354 buses",
        "Clarabel's own time",
        ours,
        theirs,
        error=error,
        caveat="central",
        self_timed=True,
    )
    note(f"The dispatch takes {result.n_sweeps} sweeps, {result.nit} rounds and {sent}.")


@pytest.mark.row("dispatch, 1,354 buses")
def test_dispatch_against_the_merit_order(race, grid):
    fuel, room = grid["cost"].gradient([0.0]).ravel(), grid["upper"] - grid["lower"]

    def theirs():
        own = np.flatnonzero(room)
        order = own[np.argsort(fuel[own])]
        needed = grid["demand"].sum() - grid["lower"].sum()
        return fuel[order[np.searchsorted(np.cumsum(room[order]), needed)]]

    error = abs(fo.allocate(**grid).prices[0] / theirs() - 1)
    assert error < 1e-7
    caveat = "central, linear costs only"
    race(
        "dispatch, 1,354 buses",
        "a sort",
        lambda: fo.allocate(**grid),
        theirs,
        error=error,
        caveat=caveat,
    )


def test_a_warm_tick_against_clarabel(race, note, grid):
    """The demand walks by 1% a tick, over a range of a fifth."""
    levels = 1.01 ** np.r_[0:10, 10:-10:-1, -10:0]
    dispatch, solve = fo.Allocation(**grid), central(grid)
    demands, sweeps = [grid["demand"] * level for level in levels], []
    ticks, totals = itertools.cycle(demands), itertools.cycle(d.sum() for d in demands)

    def ours():
        before = dispatch.n_sweeps
        dispatch.update(demand=next(ticks))
        dispatch.step(1000)
        sweeps.append(dispatch.n_sweeps - before)

    errors = []
    for demand in demands:
        ours()
        errors.append(abs(dispatch.prices[0] / -solve(demand.sum()).z[0] - 1))
    warm = sweeps[1:]
    assert (max(errors) < 1e-4, max(warm) <= 10) == (True, True)
    work, theirs = "dispatch after a 1% change", lambda: solve(next(totals)).solve_time
    race(
        work,
        "Clarabel's own time",
        ours,
        theirs,
        error=max(errors),
        caveat="central",
        self_timed=True,
    )
    note(f"A 1% change in a dispatch takes {np.mean(warm):.1f} sweeps, at most {max(warm)}.")


def test_rounds_against_disropt(benchmark, note):
    if not importlib.util.find_spec("disropt"):
        pytest.skip("could not import 'disropt'")
    job = Job(3, "sharing", 5 if benchmark.disabled else 1000)
    ours = benchmark.pedantic(job)
    theirs = f"{job.answer:.0f}" if job.answer < np.inf else "over 1,000"
    assert ours < job.answer
    note(f"Three agents share a limit to 1e-4 in {ours:.0f} rounds; DISROPT takes {theirs}.")
