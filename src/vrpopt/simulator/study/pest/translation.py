"""The study that a control file stands for."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from vrpopt import Variable
from vrpopt.history import NUMBER_NAME
from vrpopt.problem.definition import LEAST_SUBSPACE_VARIABLES
from vrpopt.simulator.errors import StudyError
from vrpopt.simulator.formats.pest.control import Control, Parameter, read_control
from vrpopt.simulator.formats.text import MEGABYTE
from vrpopt.simulator.study.definition import KEEP_FAILED_AND_BEST, Study, read_run
from vrpopt.simulator.study.document import Section
from vrpopt.simulator.study.goal import Goal
from vrpopt.simulator.study.pest import model, observations
from vrpopt.simulator.study.pest.options import is_regularized, refuse_unsupported, without_effect
from vrpopt.simulator.study.pest.prior import Belief, read_prior
from vrpopt.text.layout import counted, wrap

_FACTOR, _FIRST_FACTOR = "weight factor", "wfinit"  # of the regularization, in the description of a prior


@dataclass(frozen=True, kw_only=True)
class PestStudy(Study):
    """
    Attributes:
        residuals: The observation or equation that each residual belongs to.
        belief: The prior, at a weight factor of 1.
    """

    control: Control
    residuals: list[str]
    belief: Belief | None

    @property
    def weight_factor(self) -> float:
        return float(self.prior.get(_FACTOR, 1.0))

    def reweighted(self, factor: float) -> PestStudy:
        assert self.belief is not None
        options = {**self.options, "prior": self.belief.as_option(self.control, factor)}
        return dataclasses.replace(self, options=options, prior={**self.prior, _FACTOR: factor})


def translate(path: Path, settings: Mapping[str, Any], before: Mapping[str, Any] | None = None) -> PestStudy:
    """`settings` are those of a study's `[run]`. `before` describes the prior of the stored results."""
    control = read_control(path)
    refuse_unsupported(control)
    _check(control)
    belief, outputs = read_prior(control), model.read_outputs(control)
    simulation = model.read_simulation(control, outputs, belief.files if belief else ())
    fit, residuals = observations.read_fit(control, observations.places_in(outputs), has_prior=bool(belief))
    goal = Goal(fit, False, (), ())
    variables = {name: _variable(each) for name, each in control.parameters.items() if not each.parent}

    copied = simulation.model
    assert copied is not None
    notes = [
        _census(control),
        f"The prior follows from {belief.origin}." if belief else "There is no prior.",
        f"Each run gets a copy of {counted(len(copied.files), 'file')}, {copied.size / MEGABYTE:.1f} MB.",
        wrap(", ".join(without_effect(control)) or "nothing", "Without effect here: "),
    ]
    defaults: dict[str, Any] = {"keep": KEEP_FAILED_AND_BEST}
    if is_regularized(control) and len(control.adjustable) >= LEAST_SUBSPACE_VARIABLES:
        # To converge at each weight factor would cost more runs than there are parameters.
        defaults["target"] = {"misfit": control.number("phimlim", 0)}
    if "random_seed" in control.settings:
        defaults["seed"] = abs(int(control.number("random_seed", 0)))
    if (noptmax := control.number("noptmax", 1)) <= 0 and "max_evals" not in settings:
        defaults |= {"max_evals": 1, "measure_hess": False}
        notes.append(f"NOPTMAX is {noptmax:g}, so only the start is run. To calibrate, give --max-evals.")
    study = PestStudy(
        path=path,
        variables=variables,
        outputs=outputs,
        goal=goal,
        simulation=simulation,
        **read_run(Section({"run": defaults}, None, path), settings, goal, list(variables)),
        title=path.stem,
        units={},
        was={},
        notes=tuple(notes),
        groups={name: control.parameters[name].group for name in variables},
        control=control,
        residuals=residuals,
        belief=belief,
    )
    return _with_prior(study, belief, before or {}) if belief else study


def _with_prior(study: PestStudy, belief: Belief, before: Mapping[str, Any]) -> PestStudy:
    description: dict[str, Any] = {"distribution": f"hash {belief.digest}"}
    factor = 1.0
    if is_regularized(study.control):
        description[_FIRST_FACTOR] = factor = study.control.number("wfinit", 1.0)
        factor = before[_FACTOR] if before.get(_FIRST_FACTOR) == factor else factor
    return dataclasses.replace(study, prior=description).reweighted(factor)


def _check(control: Control) -> None:
    """What each part of a control file needs of the others."""
    parameters = control.parameters
    for each in parameters.values():
        if fault := _fault_of(each, parameters):
            raise each.line.error(f"{each.name} {fault}")
    if not control.adjustable:
        raise StudyError(f"{control.path}: no parameter is adjustable")
    for equation in control.equations.values():
        if equation.name in control.observations:
            raise equation.line.error(f"{equation.name} is the name of an observation too")
        for _, name, is_log in equation.terms:
            if name not in parameters or parameters[name].parent:
                raise equation.line.error(
                    f"{name} is {'tied. Name its parent' if name in parameters else 'no parameter'}."
                )
            if not parameters[name].is_adjustable:
                if is_log and parameters[name].start <= 0:
                    raise equation.line.error(f"{name} is not positive, and has no logarithm")
            elif is_log != (parameters[name].transform == "log"):
                raise equation.line.error(
                    f"write {name if is_log else f'log({name})'}, as its PARTRANS has it"
                )
    for name in ("phimlim", "wfinit", "wfmin", "wfmax") if is_regularized(control) else ():
        if name == "phimlim" and name not in control.settings:
            raise control.settings["pestmode"].error("regularization needs PHIMLIM")
        if control.number(name, 1.0) <= 0:
            raise control.settings[name].error(f"{name.upper()} must be positive")


def _fault_of(each: Parameter, parameters: Mapping[str, Parameter]) -> str | None:
    parent = parameters.get(each.parent or "")
    is_tied, is_adjustable = each.transform == "tied", each.is_adjustable
    faults = {
        "is the name of the evaluation's number": each.name == NUMBER_NAME,
        "has a SCALE of 0": each.scale == 0,
        "is tied, but to no adjustable parameter": is_tied and not (parent and parent.is_adjustable),
        "is tied, so its parent must not start at 0": parent and parent.start == 0,
        "is adjustable, so PARLBND must be below PARUBND": is_adjustable and each.lower >= each.upper,
        "starts outside its bounds": is_adjustable and not each.lower <= each.start <= each.upper,
        "is on a log scale, so its bounds must be positive": each.transform == "log" and each.lower <= 0,
        "needs a positive standard_deviation": is_adjustable
        and each.deviation is not None
        and each.deviation <= 0,
    }
    return next((fault for fault, applies in faults.items() if applies), None)


def _variable(parameter: Parameter) -> Variable:
    return Variable(parameter.start, *model.bounds_of(parameter), log=parameter.transform == "log")


def _census(control: Control) -> str:
    weighted = sum(each.weight > 0 for each in control.observations.values())
    return (
        f"{counted(len(control.parameters), 'parameter')}, {len(control.adjustable)} adjustable; "
        f"{counted(len(control.observations), 'observation')}, {weighted} with a weight; "
        f"{counted(len(control.equations), 'equation')} of prior information."
    )
