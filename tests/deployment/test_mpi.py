import textwrap

import pytest

from tests.support import ROOT, THOROUGH, run_ranks

SCRIPT = ROOT / "tests" / "deployment" / "on_ranks.py"
TIME_LIMIT = 120  # Seconds. Without it, a rank that hangs would hang the tests.
SPLIT = "fo.mpi.Network.split(ring); fo.mpi.Network.split(ring, comm=world.Dup())"


@pytest.mark.parametrize("ranks", [1, 2, 4] if THOROUGH else [2])
def test_ranks_give_the_iterates_of_one_process(ranks):
    done = run_ranks(ranks, SCRIPT)
    assert (done.returncode, done.stdout) == (0, f"passed on {list(range(ranks))}\n"), done.stderr


def run_briefly(ranks, code):
    start = "import sys, time; from mpi4py import MPI; import flockopt as fo, flockopt.mpi\n"
    start += "world = MPI.COMM_WORLD; rank, ring = world.rank, fo.Network.ring(world.size)\n"
    return run_ranks(ranks, "-c", start + textwrap.dedent(code), timeout=TIME_LIMIT)


@pytest.mark.parametrize(
    ("before", "stop", "message"),
    [
        (SPLIT, "1 / 0", "ZeroDivisionError"),
        (SPLIT, "sys.exit()", "rank 1 has exited"),
        (SPLIT, "MPI.Finalize()", "rank 1 has exited"),
        ("", "sys.exit()", "rank 1 has exited"),
        ("", "MPI.Finalize()", "rank 1 has exited"),
    ],
    ids=["raises", "exits", "finalizes", "exits first", "finalizes first"],
)
def test_a_rank_that_stops_ends_those_that_need_it(before, stop, message):
    done = run_briefly(
        3 if THOROUGH else 2,
        f"""
        {before}
        if rank == 1:
            {stop}
        else:
            fo.average([rank], fo.mpi.Network.split(ring))
        """,
    )
    assert done.returncode != 0
    assert message in done.stderr


def test_a_rank_that_nobody_needs_may_stop():
    done = run_briefly(
        3,
        """
        pair = world.Split(rank == 1)
        if rank == 1:
            sys.exit()
        time.sleep(0.3 * rank)  # Rank 0 waits, and meanwhile asks who has left.
        print(fo.average([rank], fo.mpi.Network.split(fo.Network.ring(2), comm=pair)).x.round(6))
        assert not world.Iprobe()  # Nothing of ours can fall into the user's own receives.
        MPI.Finalize()
        """,
    )
    assert (done.returncode, done.stdout.count("1.0")) == (0, 2), done.stderr


def test_our_copy_of_a_communicator_is_freed_after_it_and_its_networks():
    done = run_briefly(
        2,
        """
        hoard = [MPI.COMM_SELF.Dup() for _ in range(1700)]  # Of the 2,048 that MPICH has.
        for k in range(400):
            comm = world.Dup()
            network = fo.mpi.Network.split(ring, comm=comm)
            network.cycle, kept = network, kept if k else network
            comm.Free()
        print(fo.average([rank], kept).x.round(6))
        """,
    )
    assert (done.returncode, done.stdout.count("0.5")) == (0, 2), done.stderr


def test_the_example():
    done = run_ranks(2, ROOT / "examples" / "mpi_grid.py")
    assert "Converged" in done.stdout, done.stderr


THREADS = """
import threading
own, ring, faults = list(fo.mpi.share(8)), fo.Network.ring(8), []
blocks = [fo.mpi.Network.split(ring, comm={}) for _ in range(2)]
steppers = [fo.Consensus([i + 100.0 * k for i in own], it) for k, it in enumerate(blocks)]
def run(stepper):
    try:
        for _ in range(200):
            time.sleep(1e-4), stepper.step()
    except RuntimeError as error:
        print(error, flush=True), world.Abort(1)
threads = [threading.Thread(target=run, args=(it,)) for it in steppers]
[it.start() for it in threads], [it.join() for it in threads]
assert [it.x_agents.round(6).tolist() for it in steppers] == [[3.5] * 4, [103.5] * 4]
"""


def test_two_threads_need_two_communicators():
    assert run_briefly(2, THREADS.format("world.Dup()")).returncode == 0
    assert "comm=" in run_briefly(2, THREADS.format("None")).stdout


def test_a_stepper_may_pass_between_threads_and_parcels_go_in_parts():
    done = run_briefly(
        2,
        """
        from concurrent.futures import ThreadPoolExecutor
        fo.mpi._ranks._LARGEST_PART = 7
        stepper = fo.Consensus([2.0 * rank], fo.mpi.Network.split(ring))
        with ThreadPoolExecutor(1) as pool:
            for _ in range(20):
                pool.submit(stepper.step).result(), stepper.step()
        assert abs(stepper.x - 1) < 1e-9
        """,
    )
    assert done.returncode == 0, done.stderr
