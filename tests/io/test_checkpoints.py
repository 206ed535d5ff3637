import errno
import os

import numpy as np
import pytest

import popjax as pj
from popjax.io.checkpoint import Checkpoint


def journal(folder, seed=0, resume=True, version="1", verify=False):
    return Checkpoint(folder, {"seed": seed}, {"popjax": version}, resume=resume, overwrite=False, verify=verify)


def replay(checkpoint, inputs, scale=1):
    """The results for each input, and the inputs whose results had to be worked out."""
    computed = []

    def result(x):
        return checkpoint.recall([np.array(x)], lambda: computed.append(x) or {"y": np.array(scale * x)})["y"]

    results = [int(result(x)) for x in inputs]
    checkpoint.flush()
    return results, computed


def test_recorded_work_is_not_repeated(tmp_path):
    replay(journal(tmp_path), [1, 2])
    assert replay(journal(tmp_path), [1, 2, 3]) == ([1, 2, 3], [3])
    assert replay(journal(tmp_path), [1, 2, 3, 4]) == ([1, 2, 3, 4], [4])


def test_after_an_upgrade_the_journal_is_used_as_far_as_it_matches(tmp_path):
    replay(journal(tmp_path), [1, 2])
    replay(journal(tmp_path), [1, 2, 3])
    with pytest.warns(UserWarning, match="other versions"):
        assert replay(journal(tmp_path, version="2"), [1, 7, 3]) == ([1, 7, 3], [7, 3])
    assert replay(journal(tmp_path, version="2"), [1, 7, 3]) == ([1, 7, 3], [])


def test_a_change_inside_a_function_is_noticed(tmp_path):
    replay(journal(tmp_path), [1, 2])
    assert replay(journal(tmp_path, verify=True), [1, 2]) == ([1, 2], [1])
    with pytest.raises(pj.InputError, match="the model's code has changed"):
        replay(journal(tmp_path, verify=True), [1, 2], scale=2)


def test_a_checkpoint_is_guarded_and_never_lost(tmp_path, monkeypatch):
    first = journal(tmp_path)
    first.recall([np.zeros(2)], lambda: {"x": np.arange(1000.0)})
    first.flush()
    part = tmp_path / "checkpoint" / "000000.npz"
    content = part.read_bytes()
    with pytest.raises(pj.InputError, match="--resume"):
        journal(tmp_path, resume=False)
    with pytest.raises(pj.InputError, match="different seed"):
        journal(tmp_path, seed=1)
    with pytest.raises(pj.InputError, match="does not match this run"):
        journal(tmp_path, verify=True).recall([np.ones(2)], dict)

    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    first.recall([np.zeros(2)], dict)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(pj.InputError, match="No space left"):
        first.flush()
    assert sorted(path.name for path in part.parent.iterdir()) == ["000000.npz", "identity.json"]
    assert part.read_bytes() == content
    part.write_bytes(content[:500] + b"?" + content[501:])
    with pytest.raises(pj.InputError, match=r"000000\.npz is damaged"):
        journal(tmp_path)
