"""Design problems on real simulators: three circuits, an airfoil and a fit of an ODE.

A design's objective is its cost plus squared penalties for the specifications that it misses, which is how
such problems reach an optimizer that takes no constraints.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.integrate import odeint

from .ngspice import Circuit
from .problem import Problem, usual_step

BUDGET_PER_VARIABLE = 100
PENALTY = 100  # a specification missed by 10% costs as much as a typical design
SIZE_RANGE = 30  # a component may be this many times larger or smaller than at the start
SIZE_STEP = 0.5  # in the natural logarithm


def penalties(*shortfalls: float) -> float:
    """Each shortfall is relative, and negative where the specification is met."""
    return PENALTY * sum(max(0.0, shortfall) ** 2 for shortfall in shortfalls)


def sizing(name: str, design: Callable[..., float], start: list[float]) -> Problem:
    """A problem in the logarithms of component values. A missing measurement fails the evaluation."""

    def f(x: np.ndarray) -> float:
        try:
            return design(*np.exp(x))
        except KeyError:
            return math.nan

    x0, reach = np.log(start), math.log(SIZE_RANGE)
    step = np.full(len(x0), SIZE_STEP)
    return Problem(name, f, x0, step, BUDGET_PER_VARIABLE * len(x0), x0 - reach, x0 + reach)


OPAMP = Circuit(
    """two-stage CMOS operational amplifier, with the loop closed at DC only
.model n nmos vto=0.7 kp=110u gamma=0.4 lambda=0.04 tox=14n cgso=220p cgdo=220p cbd=20f cbs=20f
.model p pmos vto=-0.7 kp=50u gamma=0.57 lambda=0.05 tox=14n cgso=220p cgdo=220p cbd=20f cbs=20f
vdd vdd 0 5
vin plus 0 2.5 ac 1
lloop out minus 1g
cloop minus 0 1
ibias vdd bias 10u
m8 bias bias 0 0 n w=5u l=1u
m5 tail bias 0 0 n l=1u
m1 left minus tail 0 n l=1u
m2 right plus tail 0 n l=1u
m3 left left vdd vdd p l=1u
m4 right left vdd vdd p l=1u
m6 out right vdd vdd p l=1u
m7 out bias 0 0 n l=1u
rz right zero 1k
cc zero out 3p
cload out 0 10p
.end
""",
    """
op
let supply = -i(vdd)
let tail_current = @m5[id]
print supply tail_current
ac dec 6 1k 10g
let gain = db(out)
let phase = cph(out)
let low_gain = gain[0]
print low_gain
meas ac unity when gain=0
meas ac lag find phase when gain=0
""",
)


def opamp(pair: float, mirror: float, tail: float, driver: float, sink: float, cc: float, rz: float) -> float:
    """Least current and area, with 80 dB at 1 kHz, 20 MHz, 60° of phase margin and 20 V/µs."""
    widths = dict(enumerate([pair, pair, mirror, mirror, tail, driver, sink], start=1))
    out = OPAMP.simulate({f"@m{i}[w]": width for i, width in widths.items()} | {"cc": cc, "rz": rz})
    margin = 180 + math.degrees(out["lag"])
    cost = out["supply"] / 300e-6 + sum(widths.values()) / 1e-3
    slew = out["tail_current"] / cc
    return cost + penalties(
        1 - out["low_gain"] / 80, 1 - out["unity"] / 20e6, 1 - margin / 60, 1 - slew / 20e6
    )


LADDER = Circuit(
    """seventh-order low-pass ladder with two traps and lossy coils, between 50 ohm ports
vin in 0 ac 2
rsource in a 50
c1 a 0 1n
l1 a a1 1u
r1 a1 b 0.3
ct1 a b 1p
c2 b 0 1n
l2 b b1 1u
r2 b1 c 0.3
ct2 b c 1p
c3 c 0 1n
l3 c c1 1u
r3 c1 out 0.3
c4 out 0 1n
rload out 0 50
.end
""",
    """
ac lin 60 0.5meg 30meg
let gain = db(out)
let top = vecmax(gain[0,19])
let bottom = vecmin(gain[0,19])
let leak = vecmax(gain[27,59])
print top bottom leak
""",
)


def ladder(*values: float) -> float:
    """Least inductance and loss, with 0.5 dB of ripple up to 10 MHz and 45 dB of rejection from 14 MHz."""
    parts = dict(zip(["l1", "l2", "l3", "c1", "c2", "c3", "c4", "ct1", "ct2"], values, strict=True))
    out = LADDER.simulate(parts)
    cost = sum(values[:3]) / 3e-6 - out["bottom"]
    excess_ripple = out["top"] - out["bottom"] - 0.5
    return cost + penalties(excess_ripple / 10, 1 + out["leak"] / 45)


PREAMP = Circuit(
    """common-emitter stage and follower
.model q npn is=7f bf=250 vaf=75 ikf=70m rb=10 cjc=3.6p cje=4.5p tf=300p
vcc vcc 0 12
vin in 0 ac 1
rsource in a 600
cin a base 1u
rtop vcc base 100k
rbottom base 0 22k
q1 collector base emitter q
rc vcc collector 4.7k
rgain emitter bypass 100
rbias bypass 0 1k
cbypass bypass 0 47u
q2 vcc collector follower q
rfollower follower 0 2.2k
cout follower out 100u
rload out 0 2k
.end
""",
    """
op
let supply = -i(vcc)
let headroom = v(collector) - v(emitter)
let drop = 12 - v(collector)
let drive = @q2[ic] * 2000
print supply headroom drop drive
ac dec 1 20 2meg
let gain = db(out)
let bass = gain[0]
let middle = gain[2]
let treble = gain[5]
let impedance = mag(v(a)[2] / i(vin)[2])
print bass middle treble impedance
""",
)


def preamp(*values: float) -> float:
    """Least current and capacitance, with 30 dB from 20 Hz to 2 MHz, 15 kΩ at the input and 3 V of swing."""
    names = ["rtop", "rbottom", "rc", "rgain", "rbias", "rfollower", "cin", "cbypass"]
    parts = dict(zip(names, values, strict=True))
    out = PREAMP.simulate(parts)
    cost = out["supply"] / 3e-3 + parts["cin"] / 10e-6 + parts["cbypass"] / 500e-6
    return cost + penalties(
        1 - out["middle"] / 30,
        1 - out["bass"] / 27,
        1 - out["treble"] / 27,
        1 - out["impedance"] / 15e3,
        *(1 - out[swing] / 3 for swing in ("headroom", "drop", "drive")),
    )


def airfoil() -> Problem:
    """Least drag at Re = 1e6, with a lift coefficient of 0.8, a moment above -0.1, and room for two spars."""
    import neuralfoil

    stations, room = np.array([0.3, 0.8]), np.array([0.12, 0.04])
    bernstein = [math.comb(7, i) * stations**i * (1 - stations) ** (7 - i) for i in range(8)]
    shapes = np.sqrt(stations) * (1 - stations) * np.array(bernstein)

    def f(x: np.ndarray) -> float:
        upper, lower, alpha = x[:8], x[8:16], x[16]
        shape = {"upper_weights": upper, "lower_weights": lower, "leading_edge_weight": 0, "TE_thickness": 0}
        out = neuralfoil.get_aero_from_kulfan_parameters(shape, alpha, Re=1e6, model_size="medium")
        drag, lift, moment, trust = (out[name].item() for name in ("CD", "CL", "CM", "analysis_confidence"))
        thickness = (upper - lower) @ shapes
        return drag / 0.01 + penalties(
            1 - lift / 0.8, -1 - moment / 0.1, 1 - trust / 0.9, *1 - thickness / room
        )

    x0 = np.repeat([0.2, -0.12, 3.0], [8, 8, 1])
    lower, upper = np.repeat([0.0, -0.5, -2.0], [8, 8, 1]), np.repeat([0.6, 0.3, 10.0], [8, 8, 1])
    return Problem("airfoil", f, x0, usual_step(x0), BUDGET_PER_VARIABLE * len(x0), lower, upper)


def predator_prey() -> Problem:
    """Fits Rosenzweig and MacArthur's model to noisy counts, with LSODA at a relative tolerance of 1e-4."""
    times = np.linspace(0, 30, 31)

    def rates(state: np.ndarray, _: float, *parameters: float) -> tuple[float, float]:
        growth, capacity, attack, handling, efficiency, death = parameters
        prey, predators = map(math.exp, np.minimum(state, 50))
        caught = attack / (1 + attack * handling * prey)
        return growth * (1 - prey / capacity) - caught * predators, efficiency * caught * prey - death

    def log_counts(values: np.ndarray, tolerance: float) -> np.ndarray:
        start, parameters = np.log(values[:2]), tuple(values[2:].tolist())
        states, report = odeint(
            rates, start, times, parameters, rtol=tolerance, atol=tolerance, full_output=True
        )
        return states if report["message"] == "Integration successful." else np.full_like(states, np.nan)

    truth = np.array([8.0, 3.0, 1.0, 20.0, 0.25, 0.4, 0.5, 0.45])
    data = log_counts(truth, 1e-10) + 0.1 * np.random.default_rng(0).normal(size=(len(times), 2))

    def misfit(*values: float) -> float:
        return float(np.sum((log_counts(np.array(values), 1e-4) - data) ** 2))

    return sizing("predator-prey", misfit, [10, 2, 0.8, 15, 0.2, 0.3, 0.6, 0.5])


def simulators() -> list[Problem]:
    return [
        sizing("opamp", opamp, [10e-6, 10e-6, 10e-6, 50e-6, 25e-6, 3e-12, 1e3]),
        sizing("ladder", ladder, [*[0.8e-6] * 3, *[330e-12] * 4, 47e-12, 100e-12]),
        sizing("preamp", preamp, [100e3, 22e3, 4.7e3, 100, 1e3, 2.2e3, 1e-6, 47e-6]),
        airfoil(),
        predator_prey(),
    ]
