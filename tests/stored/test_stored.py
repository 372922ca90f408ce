import copy
import pickle
import pickletools

import pytest
from numpy.testing import assert_allclose, assert_array_equal

import flockopt as fo
from flockopt import _stored
from tests.stored.samples import FOLDER, SAMPLES, used

each_sample = pytest.mark.parametrize("name", SAMPLES)


@each_sample
def test_copies_and_pickles_continue_bit_for_bit(name):
    sample, move = used(name), SAMPLES[name][1]
    others = copy.copy(sample), copy.deepcopy(sample), pickle.loads(pickle.dumps(sample))
    expected = move(sample)
    for other in others:
        assert_array_equal(move(other), expected)


@pytest.mark.parametrize("version", range(1, _stored.VERSION + 1))
def test_the_samples_of_every_version_open_and_go_on(version):
    stored = pickle.loads((FOLDER / f"version_{version}.pickle").read_bytes())
    assert len(stored) >= 25
    for name, (data, expected) in stored.items():
        # Another processor rounds differently, and a review of the step size amplifies that.
        assert_allclose(SAMPLES[name][1](pickle.loads(data)), expected, atol=1e-7, err_msg=name)


@each_sample
def test_a_pickle_imports_nothing_of_ours_but_restore(name):
    operations = pickletools.genops(pickle.dumps(used(name), 2))
    imported = {argument for operation, argument, _ in operations if operation.name == "GLOBAL"}
    ours = {text for text in imported if text.startswith(("flockopt", "scipy"))}
    assert ours == {"flockopt._stored restore"}


def test_a_migration_sees_the_old_records_and_a_newer_version_is_refused(monkeypatch):
    def double_the_radius(records):
        records[0][2]["_radius"] *= 2
        return records

    old = pickle.dumps(fo.sets.Ball(0, 1))
    with monkeypatch.context() as patch:
        patch.setitem(_stored.MIGRATIONS, _stored.VERSION, double_the_radius)
        patch.setattr(_stored, "VERSION", _stored.VERSION + 1)
        assert pickle.loads(old).project([9]) == 2
        new = pickle.dumps(fo.sets.Ball(0, 1))
    with pytest.raises(ValueError, match="upgrade flockopt"):
        pickle.loads(new)
