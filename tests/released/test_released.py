"""What release 0.1.0 wrote must open and go on, and what this one pickles must not depend on its layout."""

import pickle
import pickletools
import shutil

import numpy as np
import pytest

from tests.released.write_files import FILES, OPTIONS, design
from tests.support import advance, run_python
from vrpopt import Status, VRPOptimizer, error_bars
from vrpopt.cli import main


@pytest.fixture
def files(tmp_path):
    return shutil.copytree(FILES, tmp_path / "files")


@pytest.mark.parametrize("way", ["checkpoint", "pickle"])
def test_an_optimizer_opens_whole_and_goes_on(files, way):
    stored = VRPOptimizer.load(files / "checkpoint.jsonl")
    if way == "pickle":
        optimizer = pickle.loads((files / "optimizer.pickle").read_bytes())
    else:
        optimizer = VRPOptimizer(**OPTIONS, checkpoint=files / "checkpoint.jsonl")
    with optimizer:
        history = optimizer.history
        assert len(history) == 7 and history[6].notes == {"error": "no convergence"}
        assert (history.x == stored.history.x).all() and optimizer.pending == stored.pending
        assert len(optimizer.pending) == 2
        for x in optimizer.pending:
            optimizer.tell(x, *design(x))
        while not optimizer.done:
            x = optimizer.ask()
            optimizer.tell(x, *design(x))
    assert optimizer.result.x == pytest.approx({"R": 500, "gain": 2.5, "turns": 5}, rel=1e-3)


def test_a_result_opens_in_a_fresh_process_and_can_be_pickled_again():
    script = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb')))"
    assert "success: True" in run_python(script, FILES / "result.pickle")
    old = pickle.loads((FILES / "result.pickle").read_bytes())
    for result in (old, pickle.loads(pickle.dumps(old))):
        assert isinstance(result.status, Status) and len(result.history) == result.nfev
        assert result.history[result.history.best].fun == result.fun and result.history.spectra
        assert error_bars(result, "chi2").errors == pytest.approx([2, 3], rel=1e-3)


@pytest.mark.skipif(not shutil.which("awk"), reason="the study's simulator is awk")
def test_a_study_folder_goes_on_with_its_pending_points(files):
    checkpoint = files / "study.vrpopt" / "checkpoint.jsonl"
    before = VRPOptimizer.load(checkpoint)
    assert (len(before.history), len(before.pending)) == (5, 2)
    assert main(["run", str(files / "study.toml")]) == 0
    after = VRPOptimizer.load(checkpoint).result
    assert (after.history.x[:5] == before.history.x).all()
    assert [evaluation.x for evaluation in after.history[5:7]] == before.pending
    assert after.x == pytest.approx({"x": 0.75, "y": 1.5}, abs=1e-3)


def offsets(x):
    return x - [1, 2]


def weighted(x, y):
    return y[0] ** 2 + 2 * y[1] ** 2


def test_a_pickle_names_only_public_classes(monkeypatch):
    optimizer = advance(VRPOptimizer([0, 0], combine="squares", seed=0), offsets, 5)
    content = pickle.dumps([optimizer, optimizer.result], protocol=2)
    named = {
        name for code, name, _ in pickletools.genops(content) if code.name == "GLOBAL" and "vrpopt" in name
    }
    assert named == {"vrpopt.optimizer VRPOptimizer", "vrpopt.result Result", "vrpopt.history History"}

    for module in ("optimizer", "run.state"):
        monkeypatch.setattr(f"vrpopt.{module}.__version__", "99")
    later, result = pickle.loads(content)
    assert (advance(later, offsets, 3).history.outputs[:5] == result.history.outputs).all()


def test_a_pickle_goes_on_with_a_named_function_and_can_be_read_without_a_lambda():
    optimizer = advance(VRPOptimizer([0, 0], combine=weighted, seed=0), offsets, 5)
    optimizer.label = "mine"
    twin = pickle.loads(pickle.dumps(optimizer))
    assert np.array_equal(twin.ask(3), optimizer.ask(3)) and twin.label == "mine"

    optimizer = advance(VRPOptimizer([0, 0], combine=lambda x, y: y @ y, seed=0), offsets, 5)
    twin = pickle.loads(pickle.dumps(optimizer))
    assert twin.result.fun == optimizer.result.fun
    with pytest.raises(RuntimeError, match="can only be read"):
        twin.ask()
