"""What the releases wrote must open and go on, and what this one pickles must not depend on its layout."""

import pickle
import pickletools
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import least_squares

from tests.released.write_0_1 import OPTIONS, design
from tests.released.write_0_2 import FIT_OPTIONS, SETTINGS, decay
from tests.support import advance, finish, run_python
from vrpopt import Status, VRPOptimizer, error_bars
from vrpopt.cli import main

HERE = Path(__file__).parent
every_release = pytest.mark.parametrize("release", ["0.1", "0.2"])
DECAY = least_squares(decay, [1, 1]).x


@pytest.fixture
def files(tmp_path, release):
    return shutil.copytree(HERE / release, tmp_path / "files")


def unpickled(name):
    return pickle.loads((HERE / "0.2" / f"{name}.pickle").read_bytes())


@every_release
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


@pytest.mark.parametrize("release", ["0.2"])
@pytest.mark.parametrize("way", ["checkpoint", "pickle"])
def test_a_fit_goes_on_from_the_middle_of_its_measurement(files, way):
    if way == "pickle":
        optimizer = unpickled("outputs")
    else:
        optimizer = VRPOptimizer(**FIT_OPTIONS, checkpoint=files / "outputs.jsonl")
    with optimizer:
        assert optimizer.history.outputs == pytest.approx(np.array([decay(x) for x in optimizer.history.x]))
        (x,) = optimizer.pending
        optimizer.tell(x, decay(x))
        result = finish(optimizer, decay)
    assert result.success and result.x == pytest.approx(DECAY, rel=1e-3)
    assert error_bars(result, "squares").errors == pytest.approx(unpickled("error_bars").errors, rel=0.01)


def test_settings_error_bars_and_a_least_squares_result_open():
    assert unpickled("settings") == SETTINGS
    variable, *methods = unpickled("settings")
    for method in methods:
        assert len(advance(VRPOptimizer([variable], method=method), sum, 3).history) == 3
    bars, fit = unpickled("error_bars"), unpickled("least_squares")
    assert bars.reliable and "0.0182" in str(bars) and str(pickle.loads(pickle.dumps(bars))) == str(bars)
    assert fit.x == pytest.approx(DECAY, rel=1e-3) and fit.fun == pytest.approx(decay(fit.x))
    assert "cost" in str(fit) and error_bars(fit, "squares").errors == pytest.approx(bars.errors, rel=0.01)


@every_release
def test_a_result_opens_in_a_fresh_process_and_can_be_pickled_again(files):
    script = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb')))"
    assert "success: True" in run_python(script, files / "result.pickle")
    old = pickle.loads((files / "result.pickle").read_bytes())
    for result in (old, pickle.loads(pickle.dumps(old))):
        assert isinstance(result.status, Status) and len(result.history) == result.nfev
        assert result.history[result.history.best].fun == result.fun and result.history.spectra
        assert error_bars(result, "chi2").errors == pytest.approx([2, 3], rel=1e-3)


@pytest.mark.skipif(not shutil.which("awk"), reason="the study's simulator is awk")
@pytest.mark.parametrize(
    ("release", "name", "best"),
    [
        ("0.1", "study", {"x": 0.75, "y": 1.5}),
        ("0.2", "study", {"x": 0.75, "y": 1.5}),
        ("0.2", "value", {"x": 1, "y": 2}),
        ("0.2", "fit", dict(zip("ak", DECAY, strict=True))),
        ("0.2", "tidy", {"a": 2, "k": 0.5}),
    ],
)
def test_a_study_folder_goes_on_with_its_pending_points(files, name, best):
    checkpoint = files / f"{name}.vrpopt" / "checkpoint.jsonl"
    before = VRPOptimizer.load(checkpoint)
    assert (len(before.history), len(before.pending)) == (5, 2)
    assert main(["run", str(files / f"{name}.toml")]) == 0
    after = VRPOptimizer.load(checkpoint).result
    assert (after.history.x[:5] == before.history.x).all()
    assert [evaluation.x for evaluation in after.history[5:7]] == before.pending
    assert after.x == pytest.approx(best, abs=1e-3)


@pytest.mark.skipif(not shutil.which("awk"), reason="the study's simulator is awk")
@pytest.mark.parametrize("release", ["0.2"])
def test_a_finished_fit_stays_finished(files):
    checkpoint = files / "finished.vrpopt" / "checkpoint.jsonl"
    before = VRPOptimizer.load(checkpoint).result
    for _ in range(2):
        assert main(["run", str(files / "finished.toml")]) == 0
        after = VRPOptimizer.load(checkpoint).result
        assert after.success and (after.nfev, after.x) == (before.nfev, before.x)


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
