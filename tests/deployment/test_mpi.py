import pytest

from tests.support import ROOT, run_ranks

SCRIPT = ROOT / "tests" / "deployment" / "on_ranks.py"


@pytest.mark.parametrize("ranks", [1, 2, 4])
def test_ranks_give_the_iterates_of_one_process(ranks):
    done = run_ranks(ranks, SCRIPT)
    assert (done.returncode, done.stdout) == (0, f"passed on {list(range(ranks))}\n"), done.stderr


@pytest.mark.parametrize(
    ("how", "message"), [("raises", "ZeroDivisionError"), ("exits", "rank 1 has exited")]
)
def test_an_error_on_one_rank_ends_all(how, message):
    done = run_ranks(3, SCRIPT, how)
    assert done.returncode != 0
    assert message in done.stderr


def test_the_example():
    done = run_ranks(2, ROOT / "examples" / "mpi_grid.py")
    assert "Converged" in done.stdout, done.stderr
