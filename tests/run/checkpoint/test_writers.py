import copy
import subprocess

import pytest

from tests.support import advance, all_distinct, bowl, finish, python_command
from vrpopt import CheckpointError, VRPOptimizer
from vrpopt.run.checkpoint import Checkpoint, CheckpointBusyError


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.jsonl"


def test_a_second_writer_in_the_process_is_refused_until_the_first_is_closed_or_gone(path):
    first = advance(VRPOptimizer([1, 2], checkpoint=path), bowl, 3)
    content = path.read_bytes()
    for write in (lambda: VRPOptimizer([1, 2], checkpoint=path), lambda: VRPOptimizer([5]).save(path)):
        with pytest.raises(CheckpointBusyError, match=r"in this process; call its close\(\)"):
            write()
    advance(copy.deepcopy(first), bowl, 3)
    advance(VRPOptimizer.load(path), bowl, 3)
    assert path.read_bytes() == content

    first.close()
    for use in (first.ask, lambda: first.tell([0, 0], 1)):
        with pytest.raises(RuntimeError, match="has released"):
            use()
    assert first.result.nfev == 3
    advance(VRPOptimizer([1, 2], checkpoint=path), bowl, 1)
    assert VRPOptimizer([1, 2], checkpoint=path).result.nfev == 4


def test_a_finished_optimizer_makes_way_as_when_a_notebook_cell_is_run_again(path):
    for budget in (3, 6):
        optimizer = VRPOptimizer([1, 2], max_evals=budget, checkpoint=path)
        assert finish(optimizer, bowl).nfev == budget


def test_another_process_is_refused_can_read_and_takes_over_after_a_kill(path):
    source = """
        import sys
        from vrpopt import VRPOptimizer
        opt = VRPOptimizer([1, 2], checkpoint=sys.argv[1])
        opt.tell(opt.ask(), 3.0)
        VRPOptimizer.load(sys.argv[1])  # reading must not drop the lock
        print(flush=True)
        sys.stdin.read()
    """
    with subprocess.Popen(
        python_command(source, path), stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as writer:
        assert writer.stdout.readline()
        with pytest.raises(CheckpointBusyError, match="another process"):
            VRPOptimizer([1, 2], checkpoint=Checkpoint(path, wait=0.05))
        assert VRPOptimizer.load(path).result.fun == 3
        writer.kill()
    assert VRPOptimizer([1, 2], checkpoint=Checkpoint(path, wait=30)).result.fun == 3


def test_short_lived_writers_wait_their_turn(path):
    source = """
        import sys
        from vrpopt import VRPOptimizer
        from vrpopt.run.checkpoint import Checkpoint
        def visit():
            return VRPOptimizer([1, 2], checkpoint=Checkpoint(sys.argv[1], wait=120, reoffer=False))
        print(flush=True)
        sys.stdin.read()
        for _ in range(8):
            with visit() as opt:
                x = opt.ask()
            with visit() as opt:
                opt.tell(x, x @ x)
    """
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with (
        subprocess.Popen(python_command(source, path), **pipes) as one,
        subprocess.Popen(python_command(source, path), **pipes) as other,
    ):
        assert one.stdout.readline() and other.stdout.readline()
        one.stdin.close()
        other.stdin.close()
        assert one.wait() == other.wait() == 0
    history = VRPOptimizer.load(path).history
    assert all_distinct(history.x) and sorted(evaluation.id for evaluation in history) == list(range(16))


def test_a_writer_that_got_past_the_lock_is_noticed(path):
    with VRPOptimizer([1, 2], checkpoint=path) as optimizer:
        x = optimizer.ask()
        with open(path, "a") as file:
            file.write('{"event": "abandon", "id": 0}\n')
        with pytest.raises(CheckpointError, match="changed by another writer"):
            optimizer.tell(x, 1.0)


def test_a_cache_that_does_not_fit_in_memory_is_skipped(tmp_path, monkeypatch):
    def savez(*arguments, **arrays):
        raise MemoryError

    monkeypatch.setattr("numpy.savez", savez)
    with VRPOptimizer([1, 2], checkpoint=tmp_path / "run") as optimizer:
        optimizer.tell(optimizer.ask(), 5)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["run", "run.lock"]
    assert VRPOptimizer.load(tmp_path / "run").result.fun == 5
