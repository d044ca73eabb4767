"""Which settings of a control file are followed, which have no effect here, and which are refused."""

from __future__ import annotations

from vrpopt.simulator.formats.pest.control import Control

FORECASTS = ("forecasts", "predictions")
COVARIANCES = ("parcov", "parcov_filename", "parameter_covariance")
REALIZATIONS = ("ies_num_reals", "glm_num_reals", "num_reals")
ENSEMBLES = ("ies_par_en", "ies_parameter_ensemble", "ies_par_csv", "ies_parameter_csv")

_FOLLOWED = {
    *("rstfle", "pestmode", "ntplfle", "par_sigma_range", "random_seed", "max_run_fail"),
    *(
        "overdue_giveup_minutes",
        "additional_ins_delimiters",
        "fill_tpl_zeros",
        *FORECASTS,
        *REALIZATIONS,
        *COVARIANCES,
    ),
}
_OF_REGULARIZATION = {"phimlim", "phimaccept", "wfinit", "wfmin", "wfmax"}
_MANAGEMENT = "it states a problem of management, not of calibration. Write that as a study file"
_CORRELATED = "errors of observations that are correlated are not supported"
_REWEIGHS = "it would change the weights. Put them into the control file"
_REFUSED = {
    **dict.fromkeys(("opt_dec_var_groups", "opt_decision_variable_groups", "mou_objectives"), _MANAGEMENT),
    **dict.fromkeys(("opt_obj_func", "opt_objective_function"), _MANAGEMENT),
    **dict.fromkeys(("obscov", "obscov_filename", "observation_covariance"), _CORRELATED),
    **dict.fromkeys(
        ("ies_weight_en", "ies_weight_ensemble", "ies_weights_en", "ies_phi_factor_file"), _REWEIGHS
    ),
}
_REFUSED_FLAGS = {
    "tie_by_group": "tie the parameters in the control file",
    "ies_drop_conflicts": _REWEIGHS,
}
_REFUSED_SECTIONS = {
    "svd assist": "super-parameters are not needed here. Give the control file of the base parameters"
}
_READ_SECTIONS = (
    *("control data", "control data keyword", "parameter data", "observation groups", "observation data"),
    *("model command line", "model input/output", "model input", "model output", "prior information"),
)
_READ_COLUMNS = {
    "parameter": {
        "parnme",
        "partrans",
        "parval1",
        "parlbnd",
        "parubnd",
        "pargp",
        "scale",
        "offset",
        "partied",
        "dercom",
        "standard_deviation",
    },
    "observation": {"obsnme", "obsval", "weight", "obgnme", "less_than", "greater_than"},
}


def is_regularized(control: Control) -> bool:
    return "pestmode" in control.settings and control.settings["pestmode"].text.lower().startswith("regul")


def refuse_unsupported(control: Control) -> None:
    """What would make it another problem than the one that is solved here."""
    mode = control.settings.get("pestmode")
    if mode and mode.text.lower() != "estimation" and not is_regularized(control):
        raise mode.error(f"PESTMODE {mode.text} is not supported, only estimation and regularization")
    flags = {name: reason for name, reason in _REFUSED_FLAGS.items() if control.flag(name)}
    for name, reason in (_REFUSED | flags).items():
        if name in control.settings and control.settings[name].text:
            raise control.settings[name].error(f"{name} is refused: {reason}.")
    for name, reason in _REFUSED_SECTIONS.items():
        if name in control.sections:
            raise control.sections[name].error(f"* {name} is refused: {reason}.")
    for each in control.adjustable if len(control.commands) > 1 else ():
        if each.command != 1:
            raise each.line.error(f"DERCOM is refused: all commands are run in turn, for {each.name} too.")
    for line in control.covariances:
        raise line.error(f"COVFLE is refused: {_CORRELATED}.")
    for kind in ("parameter", "observation"):
        if "cycle" in control.columns[kind]:
            rows = control.parameters if kind == "parameter" else control.observations
            raise rows[next(iter(rows))].line.error("the cycles of PESTPP-DA are not supported")


def without_effect(control: Control) -> list[str]:
    """The names of all else that it sets."""
    followed, sections = set(_FOLLOWED), set(_READ_SECTIONS)
    if control.number("noptmax", 1) <= 0:
        followed.add("noptmax")
    if is_regularized(control):
        followed, sections = followed - {*COVARIANCES} | _OF_REGULARIZATION, sections | {"regularization"}
    elif not control.settings.keys() & COVARIANCES:
        followed |= {*ENSEMBLES}
    return [
        *["the Marquardt lambdas, change limits and stopping rules"] * ("control data" in control.sections),
        *(
            f"* {name}"
            for each in control.sections
            if (name := each.removesuffix(" external")) not in sections
        ),
        *(name for name in control.settings if name not in followed),
        *(
            f"the {kind}s' {name}"
            for kind, read in _READ_COLUMNS.items()
            for name in sorted(control.columns[kind] - read)
        ),
    ]
