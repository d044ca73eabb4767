"""Two calibrations of device models in ngspice. The measurements are made up: a simulation, plus noise."""

from collections.abc import Callable

import numpy as np

from .ngspice import Circuit
from .problem import Problem
from .simulators import sizing

TRANSISTOR = Circuit(
    """Gummel plots of one transistor at two collector voltages
.model q npn is=1f bf=100 ise=10f ne=1.5 ikf=0.1 rb=10 re=1 vaf=100
vbase drive 0 0.7
vb drive base 0
vc supply 0 2
q1 supply base 0 q
.end
""",
    """
dc vbase 0.4 1.0 0.04 vc 2 10 8
let ic = -i(vc)
let ib = i(vb)
print ic ib
""",
)
TRANSISTOR_PARAMETERS = ("is", "bf", "ise", "ne", "ikf", "rb", "re", "vaf")


def log_currents(values: np.ndarray) -> np.ndarray:
    parameters = {f"@q[{name}]": value for name, value in zip(TRANSISTOR_PARAMETERS, values, strict=True)}
    return np.log(TRANSISTOR.curves({}, parameters).reshape(-1, 3)[:, 1:]).ravel()


RECOVERY = Circuit(
    """a diode that is switched off through a lead's inductance, and rings with its own capacitance
.model d d is=1n rs=0.5 tt=10n cjo=100p vj=0.7 m=0.4
vdrive drive 0 pulse(2 -5 5n 5n 5n 1 2)
rloop drive a 10
llead a anode 100n
d1 anode 0 d
rprobe anode 0 1k
.end
""",
    """
tran 2n 100n
linearize
let milliamps = -1000 * i(vdrive)
print v(anode) milliamps
""",
)
RECOVERY_SCATTER = np.array([0.05, 2.0])  # of the volts and the milliamps


def waveforms(values: np.ndarray) -> np.ndarray:
    """In units of their scatter. The adaptive time step makes them rough functions of the parameters."""
    parts = dict(zip(["rloop", "llead", "rprobe"], values[:3], strict=True))
    parameters = dict(zip(["@d[is]", "@d[rs]", "@d[tt]", "@d[cjo]"], values[3:], strict=True))
    return (RECOVERY.curves(parts, parameters).reshape(-1, 2) / RECOVERY_SCATTER).ravel()


def calibration(
    name: str,
    simulate: Callable[[np.ndarray], np.ndarray],
    truth: list[float],
    start: list[float],
    noise: float,
) -> Problem:
    exact = simulate(np.array(truth))
    data = exact + noise * np.random.default_rng(0).normal(size=exact.shape)

    def misfits(values: np.ndarray) -> np.ndarray:
        """An analysis that breaks off prints too few rows, which fails the evaluation."""
        curves = simulate(values)
        return curves - data if curves.shape == data.shape else np.full_like(data, np.nan)

    return sizing(name, misfits, "squares", start)


def calibrations() -> list[Problem]:
    return [
        calibration(
            "transistor",
            log_currents,
            truth=[7e-15, 250, 60e-15, 1.7, 0.05, 25, 0.4, 60],
            start=[1e-15, 100, 10e-15, 1.5, 0.1, 10, 1, 100],
            noise=0.01,
        ),
        calibration(
            "diode-recovery",
            waveforms,
            truth=[13, 160e-9, 600, 4e-9, 0.8, 18e-9, 65e-12],
            start=[10, 100e-9, 1e3, 1e-9, 0.5, 10e-9, 100e-12],
            noise=1.0,
        ),
    ]
