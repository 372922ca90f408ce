import numpy as np
import pytest

import flockopt as fo
from tests.support import DATA


@pytest.fixture(scope="session")
def data():
    """The path of a real data set. Their terms do not let us ship them."""

    def find(name):
        if not (DATA / name).exists():
            pytest.skip(f"the {name} data is not in ../shared/data")
        return DATA / name

    return find


@pytest.fixture(scope="session")
def intel_positions(data):
    return np.loadtxt(data("intel_lab") / "mote_locs.txt", skiprows=1)[:, 1:]


@pytest.fixture(scope="session")
def intel_lab(intel_positions):
    return fo.Network.from_positions(intel_positions, radius=6.0)


@pytest.fixture
def rng():
    return np.random.default_rng(0)
