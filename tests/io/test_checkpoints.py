import dataclasses
import errno
import hashlib
import os

import numpy as np
import pytest

import popjax as pj
from popjax.io.results.checkpoint import Checkpoint
from popjax.system.simulation import behaviour
from tests import enumerated


def journal(folder, seed=0, resume=True, version="1", behaviour=None):
    identity = {"seed": seed, "float type": "float32"}
    return Checkpoint(folder, identity, {"popjax": version}, resume=resume, overwrite=False, behaviour=behaviour)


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


def test_another_processors_rounding_costs_no_work(tmp_path):
    replay(journal(tmp_path), [1.0, 2.0, 3.0])
    assert replay(journal(tmp_path), [1.00001, 1.99999, 3.0]) == ([1, 2, 3], [])
    with pytest.warns(UserWarning, match="other hardware"):
        assert replay(journal(tmp_path), [1.0, 2.1, 3.0])[1] == [2.1, 3.0]


def test_a_change_inside_a_function_is_noticed_and_rounding_is_not(tmp_path):
    def probed(rate):
        def survive(draw, counts, context):
            return draw.binomial(counts, context.phi * rate)

        return behaviour(pj.bind(dataclasses.replace(enumerated.MODEL, processes=[survive]), enumerated.DATA))

    first = probed(1.0)
    replay(journal(tmp_path, behaviour=first), [1, 2])
    tipped = first * (1 + 1e-6) + (np.arange(16) < 3)[:, None]
    assert replay(journal(tmp_path, behaviour=tipped), [1, 2]) == ([1, 2], [])
    with pytest.raises(pj.InputError, match="the model's code has changed"):
        journal(tmp_path, behaviour=probed(0.9))


def test_a_journal_of_version_1_is_replayed(tmp_path):
    replay(journal(tmp_path), [1])
    folder = tmp_path / "checkpoint"
    digest = hashlib.sha256(np.array(1).tobytes()).hexdigest()
    np.savez(folder / "000000.npz", **{"0:y": np.array(5), "0:inputs digest": np.array(digest)})
    (folder / "identity.json").write_text((folder / "identity.json").read_text().replace(": 2,", ": 1,"))
    assert replay(journal(tmp_path), [1, 2]) == ([5, 2], [2])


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
