"""`vrpopt run` on a control file: rounds of its study until the regularization is on target."""

from __future__ import annotations

import dataclasses

from vrpopt.optimizer import result_of
from vrpopt.simulator.commands.pest_files import write_pest_files
from vrpopt.simulator.commands.regularization import next_weight_factor
from vrpopt.simulator.commands.run import RunReport, run_study
from vrpopt.simulator.study.pest.translation import PestStudy
from vrpopt.simulator.workspace import Results, Workspace
from vrpopt.text.layout import wrap

_MOST_ROUNDS = 12  # A few are enough, unless the misfit jumps across its target.


def run_control(study: PestStudy, *, restart: bool, accept: bool) -> tuple[RunReport, list[str]]:
    """Also the lines that follow the summary. Each round scores the stored results anew, and loses none."""
    for rounds in range(1, _MOST_ROUNDS + 1):
        report = run_study(study, restart=restart and rounds == 1, accept=accept)
        results = Workspace(study.path).read(study)
        factor, state = next_weight_factor(study, results.session.problem.prior, result_of(results.session))
        if factor is None or report.interrupted or rounds == _MOST_ROUNDS:
            break
        study = dataclasses.replace(study.reweighted(factor), notes=(state,))
    return report, [*[wrap(state)] * bool(state), *leave_files(study, results)]


def leave_files(study: PestStudy, results: Results) -> list[str]:
    """Write PEST's files, and say so."""
    paths = write_pest_files(study, results)
    return (
        [f"PEST's files are in {paths[0].parent}:", f"  {' '.join(p.name for p in paths)}"] if paths else []
    )
