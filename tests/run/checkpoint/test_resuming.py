import copy
import errno
import json
import os
import random
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, rosen

from tests.support import Puppet, advance, all_distinct, bowl, every_method, finish, python_command, strings
from vrpopt import CheckpointError, Status, Variable, VRPOptimizer, minimize
from vrpopt.methods import METHODS
from vrpopt.run.checkpoint import Checkpoint, CheckpointMismatchError, read_fingerprint

START = [-1.0, 1.0, 2.0]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "résumé of a run.jsonl"


def cache_of(path):
    return Path(f"{path}.state")


def records(path, event):
    lines = map(json.loads, path.read_text().splitlines()[1:])
    return [record for record in lines if record["event"] == event]


def edit(path, old, new):
    content = path.read_bytes()
    assert old in content
    path.write_bytes(content.replace(old, new, 1))


def run(path, max_evals, **options):
    return minimize(rosen, START, max_evals=max_evals, checkpoint=path, **{"seed": 0} | options)


def flip_a_byte(path):
    content = bytearray(path.read_bytes())
    content[100] ^= 0xFF
    path.write_bytes(content)


def take_cache_of_another_run(path):
    other = path.with_name("other")
    run(other, 10, seed=1)
    shutil.copy(cache_of(other), cache_of(path))


HARMLESS = {
    "nothing": lambda path: None,
    "cache lost": lambda path: cache_of(path).unlink(),
    "cache cut short": lambda path: os.truncate(cache_of(path), 300),
    "cache corrupted": lambda path: flip_a_byte(cache_of(path)),
    "cache of another run": take_cache_of_another_run,
    "torn last line": lambda path: path.write_bytes(path.read_bytes() + b'{"event": "tell", "id": 25, "x'),
    "zeros after a power cut": lambda path: path.write_bytes(path.read_bytes() + bytes(500)),
    "no last newline": lambda path: path.write_bytes(path.read_bytes().rstrip()),
    "saved on Windows": lambda path: path.write_bytes(
        b"\xef\xbb\xbf" + path.read_bytes().replace(b"\n", b"\r\n")
    ),
    "event of a later release": lambda path: path.write_bytes(path.read_bytes() + b'{"event": "novel"}\n'),
}


@pytest.mark.parametrize(
    ("method", "mishap"),
    [
        (method, mishap)
        for method in METHODS
        for mishap in HARMLESS
        if method == "corr" or mishap in ("nothing", "cache lost")
    ],
)
def test_a_larger_budget_continues_exactly(path, method, mishap):
    run(path, 25, method=method)
    HARMLESS[mishap](path)
    resumed, unbroken = run(path, 40, method=method, seed=None), run(None, 40, method=method)
    assert resumed.history.x.tolist() == unbroken.history.x.tolist()
    assert repr(resumed.history.spectra) == repr(unbroken.history.spectra)
    assert VRPOptimizer.load(path).history.x.tolist() == unbroken.history.x.tolist()


def test_the_cache_spares_the_replay(path):
    with VRPOptimizer(START, method=Puppet(), checkpoint=path) as optimizer:
        advance(optimizer, rosen, 3)
    with VRPOptimizer(START, method=Puppet(), checkpoint=path) as optimizer:
        assert len(optimizer.history) == 3 and not strings(optimizer).observed


@every_method
@pytest.mark.parametrize("change", ["release", "rounding", "step", "method"])
def test_a_method_that_cannot_go_on_starts_again_from_the_evaluations(path, method, change):
    options = {"method": method, "ftol": 0}  # so that the run lasts as long as its budget
    before = run(path, 30, **options)
    if change == "release":
        edit(path, b'"release": "', b'"release": "0.0.0 before ')
    elif change == "rounding":
        x = records(path, "ask")[12]["x"][0]
        edit(path, f'"ask", "id": 12, "x": [{x}'.encode(), f'"ask", "id": 12, "x": [{x + 1e-13}'.encode())
    else:
        options[change] = {"step": 0.1, "method": "corr" if method != "corr" else "fixed"}[change]
    after = run(path, 60, **options)
    assert len(records(path, "start")) == 2
    assert after.history.x[:30].tolist() == before.history.x.tolist()
    assert all_distinct(after.history.x) and after.nfev == 60
    assert np.median(after.history.fun[30:]) < before.history.fun[0] / 2  # it goes on from the best

    cache_of(path).unlink()
    run(path, 61, **options)
    assert len(records(path, "start")) == 2  # the second start can be replayed in its turn


def test_a_damaged_line_costs_only_itself(path):
    before = run(path, 10)
    edit(path, b'"tell", "id": 4, "x": [', b'"tell", "id": 4, "x": ')
    with pytest.warns(UserWarning, match=r"line \d+ of .* is damaged"):
        after = run(path, 10)
    assert sorted(after.history.fun) == sorted(before.history.fun)


@every_method
def test_pending_points_are_offered_again_and_the_run_goes_on_as_it_would_have(path, method):
    options = {"method": method, "max_evals": 30, "seed": 0}
    with VRPOptimizer(START, **options, checkpoint=path) as first:
        xs = advance(first, rosen, 10).ask(4)
        first.tell(xs[1], rosen(xs[1]))
        first.abandon(xs[2])
        unbroken = copy.deepcopy(first)
    assert VRPOptimizer.load(path).ask(2).tolist() == xs[[0, 3]].tolist()
    for x in xs[[0, 3]]:
        unbroken.tell(x, rosen(x))
    with VRPOptimizer(START, **options, checkpoint=path) as second:
        assert finish(second, rosen).history.x.tolist() == finish(unbroken, rosen).history.x.tolist()


def test_pending_points_that_filled_the_budget_are_offered_again_unless_told(path):
    with VRPOptimizer(START, max_evals=3, checkpoint=path) as first:
        xs = first.ask(3)
    with VRPOptimizer(START, max_evals=3, checkpoint=path) as second:
        second.tell(xs[1], 1.0)
        assert not second.done
        assert second.ask(3).tolist() == xs[[0, 2]].tolist()


def test_a_script_that_tells_earlier_evaluations_can_be_run_again(path):
    for budget in (6, 9):
        with VRPOptimizer(START, max_evals=budget, checkpoint=path, seed=0) as optimizer:
            optimizer.tell([[0, 0, 0], [0, 0, 0], [1, 0, 0]], [2, 2, None])
            result = finish(optimizer, rosen)
    assert [evaluation.id for evaluation in result.history] == [None] * 3 + list(range(6))


def test_a_converged_run_stays_finished_until_its_tolerance_changes(path):
    first = VRPOptimizer([1, 2], xtol=1e-2, seed=0)
    assert finish(first, bowl).success
    first.save(path)
    edit(path, b'"release": "', b'"release": "0.0.0 before ')
    edit(path, b'"settings": {', b'"settings": {"retired": 1, ')
    assert VRPOptimizer.load(path).result.status is first.result.status
    assert minimize(lambda x: 1 / 0, [1, 2], xtol=1e-2, checkpoint=path).nfev == first.result.nfev
    assert not VRPOptimizer([1, 2], xtol=1e-9, checkpoint=path).done


def test_a_run_that_only_failed_goes_on_once_it_is_mended(path):
    assert minimize(lambda x: None, [1, 2], checkpoint=path, seed=0).status is Status.ALL_FAILED
    assert VRPOptimizer.load(path).result.status is Status.ALL_FAILED
    assert minimize(bowl, [1, 2], checkpoint=path, target=4, max_evals=500).status is Status.TARGET


@pytest.mark.parametrize(
    ("change", "difference"),
    [
        ({"x0": {"a": 1}}, "the number of names was 2 and is now 1"),
        ({"x0": {"b": 1, "a": 2}}, r"names\[0\] was 'a' and is now 'b'"),
        ({"x0": {"a": 1, "b": 3}}, r"variables\[1\].start was 2.0 and is now 3.0"),
        ({"x0": {"a": Variable(1, log=True), "b": 2}}, r"variables\[0\].log"),
        ({"bounds": {"b": (0, 5)}}, r"variables\[1\].lower was None and is now 0.0"),
        ({"maximize": True}, "maximize was False"),
        ({"n_constraints": 1}, "constraints"),
        ({"linear_constraints": LinearConstraint([1, 1], ub=9)}, "linear_constraints"),
        ({"fingerprint": {"deck": "v2"}}, "deck was 'v1' and is now 'v2'"),
    ],
)
def test_another_problem_is_refused(path, change, difference):
    def open_with(fingerprint, **options):
        return VRPOptimizer(**options, method=Puppet(), checkpoint=Checkpoint(path, fingerprint))

    options = {"x0": {"a": 1, "b": 2}, "fingerprint": {"deck": "v1"}}
    advance(open_with(**options), lambda x: 1.0, 2).close()
    content = path.read_bytes()
    with pytest.raises(CheckpointMismatchError, match=difference):
        open_with(**options | change)
    assert path.read_bytes() == content and read_fingerprint(path) == {"deck": "v1"}
    open_with(**options).close()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b'{"type": "vrpopt checkpoint", "format": 4}\n', "format 4, which is newer"),
        (b"x,y\n1,2\n", "not a vrpopt checkpoint"),
        (b"[1, 2]", "not a vrpopt checkpoint"),
        (b"\x80\x04\x95\xff", "not a vrpopt checkpoint"),
        (b'{"type": "vrpopt checkpoint", "format": "1"}', "not a vrpopt checkpoint"),
    ],
)
def test_a_file_that_cannot_be_read_is_left_alone(path, content, message):
    path.write_bytes(content)
    for open_it in (lambda: VRPOptimizer(START, checkpoint=path), lambda: VRPOptimizer.load(path)):
        with pytest.raises(CheckpointError, match=message):
            open_it()
    assert path.read_bytes() == content


def test_an_empty_file_or_a_new_folder_is_a_new_checkpoint(path):
    path.touch()
    assert run(path, 2).nfev == run(path.parent / "new" / "run", 2).nfev == 2


def test_a_checkpoint_stays_put_when_the_objective_changes_directory(path, monkeypatch):
    monkeypatch.chdir(path.parent)
    os.mkdir("work")
    minimize(lambda x: os.chdir(path.parent / "work") or bowl(x), START, max_evals=3, checkpoint=path.name)
    assert len(records(path, "tell")) == 3


def test_the_log_is_strict_json(path):
    with VRPOptimizer(START, method=Puppet(), n_constraints=1, checkpoint=path) as optimizer:
        optimizer.tell(optimizer.ask(2), [-np.inf, None], [[np.inf], None], notes=[{"µ": np.nan}, None])
    for line in path.read_text("ascii").splitlines():
        json.loads(line, parse_constant=pytest.fail)
    history = VRPOptimizer(START, method=Puppet(), n_constraints=1, checkpoint=path).history
    np.testing.assert_equal([history.fun, history.constraints[:, 0]], [[-np.inf, np.nan], [np.inf, np.nan]])
    assert history[0].notes == {"µ": None}


def test_a_tell_that_does_not_reach_the_disk_changes_nothing(path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    with VRPOptimizer(START, max_evals=10, checkpoint=path, seed=0) as optimizer:
        x = advance(optimizer, rosen, 5).ask()
        content = path.read_bytes()
        with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
            patch.setattr(os, "fsync", full)
            optimizer.tell(x, rosen(x))
        assert path.read_bytes() == content and len(optimizer.history) == 5
        optimizer.tell(x, rosen(x))
        finish(optimizer, rosen)
    assert VRPOptimizer.load(path).history.x.tolist() == run(None, 10).history.x.tolist()


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_disk_that_fills_up_in_the_middle_of_any_line(tmp_path):
    source = """
        import resource, sys
        from scipy.optimize import rosen
        from vrpopt import VRPOptimizer
        for limit in range(2000, 2400, 50):
            with VRPOptimizer([-1, 1, 2], checkpoint=f"{sys.argv[1]}/{limit}", seed=0) as opt:
                resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
                try:
                    while True:
                        x = opt.ask()
                        opt.tell(x, rosen(x))
                except OSError:
                    print(limit, len(opt.history))
    """
    output = subprocess.run(
        python_command(source, tmp_path), capture_output=True, text=True, check=True
    ).stdout
    unbroken = run(None, 12).history.x.tolist()
    assert len(output.splitlines()) == 8
    for name, told in map(str.split, output.splitlines()):
        assert len(VRPOptimizer.load(tmp_path / name).history) == int(told) > 0
        assert run(tmp_path / name, 12).history.x.tolist() == unbroken


@pytest.mark.skipif(sys.platform == "win32", reason="forks, to start many processes quickly")
def test_killing_at_random_moments_loses_and_repeats_nothing(tmp_path):
    # Each line on standard input starts a child that resumes the run and reports each tell that has returned.
    source = """
        import os, signal, sys, time
        import numpy as np
        from scipy.optimize import rosen
        from vrpopt import VRPOptimizer
        from vrpopt.run.checkpoint import journal
        journal._SNAPSHOT_SECONDS, journal._SNAPSHOT_COST_RATIO = 0, 1
        for line in sys.stdin:
            method, delay = line.split()
            ready, signal_ready = os.pipe()
            if (child := os.fork()) == 0:
                try:
                    path = os.path.join(sys.argv[1], method)
                    opt = VRPOptimizer(np.zeros(6), method=method, seed=0, checkpoint=path)
                    os.write(signal_ready, b"!")
                    while True:
                        x = opt.ask()
                        opt.tell(x, rosen(x))
                        os.write(1, f"{method} {x.tobytes().hex()}\\n".encode())
                except BaseException as error:
                    os.write(2, repr(error).encode())
                    os._exit(1)
            os.close(signal_ready)
            if float(delay) > 0:
                os.read(ready, 1)
            time.sleep(abs(float(delay)))
            os.kill(child, signal.SIGKILL)
            assert os.waitpid(child, 0)[1] == signal.SIGKILL
    """
    rng = random.Random(0)
    # A negative delay counts from the start of the process, so that resuming gets killed too.
    plan = "".join(f"{method} {rng.uniform(-0.02, 0.05)}\n" for method in METHODS for _ in range(15))
    process = subprocess.run(python_command(source, tmp_path), input=plan, capture_output=True, text=True)
    assert process.returncode == 0, process.stderr
    for method in METHODS:
        returned = [key for name, key in map(str.split, process.stdout.splitlines()) if name == method]
        stored = VRPOptimizer.load(tmp_path / method).history.x
        assert len(set(returned)) == len(returned) and set(returned) <= {x.tobytes().hex() for x in stored}
        unbroken = advance(VRPOptimizer(np.zeros(6), method=method, seed=0), rosen, len(stored))
        assert stored.tolist() == unbroken.history.x.tolist()
    assert process.stdout


def test_a_checkpoint_of_format_1_can_be_read_and_resumed(path):
    shutil.copy(Path(__file__).with_name("format-1.jsonl"), path)
    loaded = VRPOptimizer.load(path)
    result = loaded.result
    assert (result.nfev, result.nfail, result.fun, result.x) == (6, 1, 0.5, {"R": 50.0, "gain": 1.5})
    assert result.history[2].notes == {"error": "no convergence"}
    x0 = {"R": Variable(1e3, 10, 1e6, log=True), "gain": 2}
    with VRPOptimizer(x0, method="corr", max_evals=10, checkpoint=path) as resumed:
        assert resumed.ask(1) == loaded.pending
        assert len(advance(resumed, lambda x: x["gain"], 3).history) == 9


def test_an_unknown_method_is_replaced_with_a_warning(path):
    advance(VRPOptimizer([1, 2], method=Puppet()), bowl, 3).save(path)
    with pytest.warns(UserWarning, match="Puppet.*'model' takes over"):
        assert len(advance(VRPOptimizer.load(path), bowl, 1).history) == 4
