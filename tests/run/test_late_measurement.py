"""`measure_hess`, switched on in a run whose budget is spent."""

from scipy.optimize import rosen

from vrpopt import minimize


def test_it_claims_no_part_of_the_old_budget_and_waits_for_the_search_under_a_new_one(tmp_path):
    def run(name, max_evals, measure_hess):
        path = tmp_path / name
        return minimize(
            rosen, [-3, 5, -2], seed=0, checkpoint=path, max_evals=max_evals, measure_hess=measure_hess
        )

    assert "set aside for measure_hess" in run("early", 64, True).message
    run("late", 64, False)
    assert run("late", 64, True).message.endswith("go on. No evaluation is left for measure_hess.")
    run("plain", 64, False)
    late, plain = run("late", 400, True), run("plain", 400, True)
    assert late.hess_reliable and late.history.x.tolist() == plain.history.x.tolist()
