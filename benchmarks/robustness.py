"""What failed evaluations and a badly chosen step cost, on the classical problems."""

from dataclasses import replace

from .harness.output import table
from .harness.scoring import Scores
from .harness.session import Session, shared_options
from .harness.suites import SUITES
from .harness.trial import Mode
from .problems.classic import classic

CLEAN = replace(SUITES["smooth"], load=classic)
FAILING = replace(CLEAN, mode=Mode("failures", failures=0.1))
BASELINE = "undisturbed"
# The suite, and the factor on the step.
CASES = {
    BASELINE: (CLEAN, 1.0),
    "10% of evaluations fail": (FAILING, 1.0),
    "step 1000 times too large": (CLEAN, 1e3),
    "step 1000 times too small": (CLEAN, 1e-3),
}


def main() -> None:
    session = Session(shared_options(__doc__))
    problems = session.require(CLEAN.problems)
    counts = {problem: {} for problem in problems}
    for case, (suite, factor) in CASES.items():
        for problem, runs in session.run_ours(suite, problems, step_factor=factor).items():
            counts[problem][case] = [run.record().evaluations_to(run.goal) for run in runs]

    scores = Scores(counts, BASELINE)
    rows = [[BASELINE, "1", f"{scores.solved(BASELINE):.3g}", ""]]
    for case in scores.peers:
        ratios = {p.name: scores.cost(case, p) / scores.cost(BASELINE, p) for p in problems}
        worst = max(ratios, key=ratios.get)
        ratio = 1 / scores.ratio_to(case)
        rows.append([case, f"{ratio:.2f}", f"{scores.solved(case):.3g}", f"{worst}, {ratios[worst]:.1f}"])
    header = ["", "evaluations", f"solved, of {len(problems)}", "worst problem"]
    session.publish("robustness", table(header, rows))


if __name__ == "__main__":
    main()
