import numpy as np

from benchmarks.audit.cases import FAR, Case


def test_the_judge_tells_the_minimum_from_the_start():
    for case in map(Case, range(40)):
        assert case.left_at(case.solution * case.units) < 1e-6
        assert case.left_at((case.solution + np.eye(case.n)[0]) * case.units) > 0
    assert np.mean([case.left_at(case.start * case.units) > FAR for case in map(Case, range(40))]) > 0.9


def test_a_sample_of_the_audit_has_no_false_success():
    findings = [case.run() for case in map(Case, [*range(40), 201594]) if case.n == 2]
    assert not any(found.false_success or found.raised or found.absurd for found in findings)
    assert np.mean([found.solved for found in findings]) >= 0.9
