import errno
import os

import numpy as np
import pytest

import popjax as pj
from popjax.inference import sample
from popjax.inference.runner import Runner
from popjax.io.checkpoint import Checkpoint
from tests import enumerated


def test_an_interrupted_fit_resumes_to_the_identical_result_without_repeating_work(tmp_path):
    system, computed = pj.bind(enumerated.MODEL, enumerated.DATA), []

    class Dying(Checkpoint):
        def recall(self, inputs, compute):
            def counted():
                if len(computed) in deaths:
                    deaths.remove(len(computed))
                    raise KeyboardInterrupt
                computed.append(None)
                return compute()

            results = super().recall(inputs, counted)
            self.flush()
            return results

    def run(folder):
        journal = Dying(tmp_path / folder, {}, resume=True, overwrite=False)
        return sample(system, system.space, filter="bootstrap", runner=Runner(journal=journal))

    deaths = []
    unbroken, work = run("unbroken"), len(computed)
    deaths = [work + 1, work + work // 2, 2 * work - 1]
    while deaths:
        with pytest.raises(KeyboardInterrupt):
            run("broken")
    resumed = run("broken")
    assert len(computed) == 2 * work
    assert resumed.log_evidence == unbroken.log_evidence
    np.testing.assert_array_equal(resumed.paths["n"], unbroken.paths["n"])


def journal(folder, seed=0, resume=True):
    return Checkpoint(folder, {"seed": seed}, resume=resume, overwrite=False)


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
        journal(tmp_path).recall([np.ones(2)], dict)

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
