import copy
import hashlib
import pickle
import pickletools
import re
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import flockopt as fo
from flockopt import _stored
from tests.stored.samples import FOLDER, SAMPLES, used

each_sample = pytest.mark.parametrize("name", SAMPLES)
SELF_TUNED = {
    "gradient_tracking": 1e-9,
    "admm": 1e-9,
    "dual_averaging": 1e-2,
    "gradient_descent": 1e-2,
    "evolving": 1e-2,
}


@pytest.fixture
def protocol_5(monkeypatch):
    """The samples have it, and NumPy 1 lacks the name by which NumPy 2 stores an array in it."""
    if np.__version__.startswith("1."):
        monkeypatch.setitem(sys.modules, "numpy._core.numeric", np.core.numeric)


@each_sample
def test_copies_and_pickles_continue_bit_for_bit(name):
    sample, move = used(name), SAMPLES[name][1]
    others = copy.copy(sample), copy.deepcopy(sample), pickle.loads(pickle.dumps(sample))
    expected = move(sample)
    for other in others:
        assert_array_equal(move(other), expected)


@pytest.mark.usefixtures("protocol_5")
@pytest.mark.parametrize("version", range(1, _stored.VERSION + 1))
def test_the_samples_of_every_version_open_and_go_on(version):
    stored = pickle.loads((FOLDER / f"version_{version}.pickle").read_bytes())
    assert len(stored) >= 25
    for name, (data, expected) in stored.items():
        sample, move = pickle.loads(data), SAMPLES[name][1]
        if version == 1 and name in SELF_TUNED:  # It must reach the same answer, by whatever path.
            assert_allclose(sample.x_agents if name != "evolving" else sample.x, expected, atol=0.1)
            fresh = used(name)
            ends = (s.step(20_000) if name != "evolving" else s.solve().x for s in (sample, fresh))
            assert_allclose(*ends, atol=SELF_TUNED[name], err_msg=name)
        elif (version, name) == (2, "newton_node"):  # Its first trials are longer now.
            ends = ([move(node) for _ in range(9)][-1] for node in (sample, used(name)))
            assert_allclose(move(sample), expected, atol=1e-3)
            assert_allclose(*ends, atol=1e-7)
        else:  # Another processor rounds differently, and a review of the step size amplifies that.
            assert_allclose(move(sample), expected, atol=1e-7, err_msg=name)


@pytest.mark.parametrize(("version", "digest"), [(1, "5ed92f00fc0f7c89"), (2, "336a9eb76f9d3427")])
def test_the_released_samples_are_as_they_were_written(version, digest):
    written = (FOLDER / f"version_{version}.pickle").read_bytes()
    assert hashlib.sha256(written).hexdigest().startswith(digest)


def keys_of(value, path=""):
    """The path of every key in some nested records."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield f"{path}/{key}"
            yield from keys_of(item, f"{path}/{key}")
    elif isinstance(value, list | tuple):
        for item in value:
            yield from keys_of(item, path)


@pytest.mark.usefixtures("protocol_5")
@pytest.mark.parametrize("version", range(2, _stored.VERSION + 1))
def test_the_keys_of_records_are_those_that_were_released(version, monkeypatch):
    stored = pickle.loads((FOLDER / f"version_{version}.pickle").read_bytes())
    pairs = {name: (data, pickle.dumps(pickle.loads(data))) for name, (data, _) in stored.items()}
    monkeypatch.setattr(_stored, "restore", lambda version, content: content)
    for name, pair in pairs.items():
        released, present = (set(keys_of(pickle.loads(data))) for data in pair)
        assert released
        assert present == released if version == _stored.VERSION else present >= released, name


@pytest.mark.usefixtures("protocol_5")
def test_results_of_version_1_open():
    results = pickle.loads((FOLDER / "version_1_results.pickle").read_bytes())
    assert len(results) >= 10
    for result, fields in results:
        for copied in result, pickle.loads(pickle.dumps(result)):
            for name, expected in fields.items():
                assert_array_equal(getattr(copied, name), expected)
    assert (results[0][0].method, results[0][0].history.n_bytes) == (None, None)


@each_sample
def test_a_record_holds_no_private_name(name):
    operations = pickletools.genops(pickle.dumps(used(name), 4))
    words = {text for _, text, _ in operations if isinstance(text, str)}
    ours = {word for word in words if not word.startswith(("numpy", "__", "_reconstruct"))}
    assert {word for word in ours if re.search(r"(^|\.)_", word)} == {"flockopt._stored"}


@each_sample
def test_a_pickle_imports_nothing_of_ours_but_restore(name):
    operations = pickletools.genops(pickle.dumps(used(name), 2))
    imported = {argument for operation, argument, _ in operations if operation.name == "GLOBAL"}
    ours = {text for text in imported if text.startswith(("flockopt", "scipy"))}
    assert ours == {"flockopt._stored restore"}


def test_a_newer_version_is_refused(monkeypatch):
    monkeypatch.setattr(_stored.records, "VERSION", _stored.VERSION + 1)
    with pytest.raises(ValueError, match="upgrade flockopt"):
        pickle.loads(pickle.dumps(fo.sets.Ball(0, 1)))
