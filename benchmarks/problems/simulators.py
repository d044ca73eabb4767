"""Design problems on real simulators: three circuits, an airfoil and a fit of an ODE.

A design's objective is its cost plus squared penalties for the specifications that it misses, which is how
such problems reach an optimizer that takes no constraints.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.integrate import odeint

from .ngspice import Circuit
from .problem import Outputs, Problem, usual_step

BUDGET_PER_VARIABLE = 100
PENALTY = 100  # a specification missed by 10% costs as much as a typical design
SIZE_RANGE = 30  # a component may be this many times larger or smaller than at the start
SIZE_STEP = 0.5  # in the natural logarithm


@dataclass(frozen=True)
class Design:
    """Combines a design's outputs into its cost plus the penalties.

    `judge` takes the point and the outputs, and gives the cost and each specification's shortfall, which is
    relative, and negative where the specification is met.
    """

    judge: Callable[[np.ndarray, list[float]], tuple[float, Sequence[float]]]

    def __call__(self, x: np.ndarray, outputs: np.ndarray) -> float:
        cost, shortfalls = self.judge(x, outputs.tolist())
        return cost + PENALTY * sum(max(0.0, shortfall) ** 2 for shortfall in shortfalls)

    def pieces(self, x: np.ndarray, outputs: np.ndarray) -> list[np.ndarray]:
        """The value is the first of these arrays, plus the squares of the second's positive entries."""
        cost, shortfalls = self.judge(x, outputs.tolist())
        return [np.array([cost]), math.sqrt(PENALTY) * np.array(shortfalls)]

    def residuals(self, x: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        cost, hinges = self.pieces(x, outputs)
        return np.concatenate([np.sqrt(cost), np.maximum(hinges, 0)])


def sizing(
    name: str, simulate: Callable[[np.ndarray], np.ndarray], combine: Design | str, start: list[float]
) -> Problem:
    """A problem in the logarithms of the values that `simulate` takes."""
    outputs = Outputs(lambda x: simulate(np.exp(x)), combine)
    x0, reach = np.log(start), math.log(SIZE_RANGE)
    step, budget = np.full(len(x0), SIZE_STEP), BUDGET_PER_VARIABLE * len(x0)
    return Problem(name, outputs.f, x0, step, budget, x0 - reach, x0 + reach, outputs=outputs)


def measured(found: dict[str, float], *names: str) -> np.ndarray:
    """A missing measurement is NaN, which fails the evaluation."""
    return np.array([found.get(name, math.nan) for name in names])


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


def opamp_widths(values: np.ndarray) -> list[float]:
    pair, mirror, tail, driver, sink = values[:5]
    return [pair, pair, mirror, mirror, tail, driver, sink]


def simulate_opamp(values: np.ndarray) -> np.ndarray:
    widths = {f"@m{i}[w]": width for i, width in enumerate(opamp_widths(values), start=1)}
    found = OPAMP.simulate(widths | {"cc": values[5], "rz": values[6]})
    return measured(found, "supply", "tail_current", "low_gain", "unity", "lag")


def judge_opamp(x: np.ndarray, outputs: list[float]) -> tuple[float, list[float]]:
    """Least current and area, with 80 dB at 1 kHz, 20 MHz, 60° of phase margin and 20 V/µs."""
    values, (supply, tail_current, gain, unity, lag) = np.exp(x), outputs
    margin, slew = 180 + math.degrees(lag), tail_current / values[5]
    cost = supply / 300e-6 + sum(opamp_widths(values)) / 1e-3
    return cost, [1 - gain / 80, 1 - unity / 20e6, 1 - margin / 60, 1 - slew / 20e6]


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


def simulate_ladder(values: np.ndarray) -> np.ndarray:
    parts = dict(zip(["l1", "l2", "l3", "c1", "c2", "c3", "c4", "ct1", "ct2"], values, strict=True))
    return measured(LADDER.simulate(parts), "top", "bottom", "leak")


def judge_ladder(x: np.ndarray, outputs: list[float]) -> tuple[float, list[float]]:
    """Least inductance and loss, with 0.5 dB of ripple up to 10 MHz and 45 dB of rejection from 14 MHz."""
    top, bottom, leak = outputs
    excess_ripple = top - bottom - 0.5
    return sum(np.exp(x)[:3]) / 3e-6 - bottom, [excess_ripple / 10, 1 + leak / 45]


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


def simulate_preamp(values: np.ndarray) -> np.ndarray:
    names = ["rtop", "rbottom", "rc", "rgain", "rbias", "rfollower", "cin", "cbypass"]
    found = PREAMP.simulate(dict(zip(names, values, strict=True)))
    return measured(found, "supply", "middle", "bass", "treble", "impedance", "headroom", "drop", "drive")


def judge_preamp(x: np.ndarray, outputs: list[float]) -> tuple[float, list[float]]:
    """Least current and capacitance, with 30 dB from 20 Hz to 2 MHz, 15 kΩ at the input and 3 V of swing."""
    (cin, cbypass), (supply, middle, bass, treble, impedance, *swings) = np.exp(x)[-2:], outputs
    cost = supply / 3e-3 + cin / 10e-6 + cbypass / 500e-6
    response = [1 - middle / 30, 1 - bass / 27, 1 - treble / 27, 1 - impedance / 15e3]
    return cost, response + [1 - swing / 3 for swing in swings]


def airfoil() -> Problem:
    """Least drag at Re = 1e6, with a lift coefficient of 0.8, a moment above -0.1, and room for two spars."""
    import neuralfoil

    stations, room = np.array([0.3, 0.8]), np.array([0.12, 0.04])
    bernstein = [math.comb(7, i) * stations**i * (1 - stations) ** (7 - i) for i in range(8)]
    shapes = np.sqrt(stations) * (1 - stations) * np.array(bernstein)

    def simulate(x: np.ndarray) -> np.ndarray:
        upper, lower, alpha = x[:8], x[8:16], x[16]
        shape = {"upper_weights": upper, "lower_weights": lower, "leading_edge_weight": 0, "TE_thickness": 0}
        out = neuralfoil.get_aero_from_kulfan_parameters(shape, alpha, Re=1e6, model_size="medium")
        return np.array([out[name].item() for name in ("CD", "CL", "CM", "analysis_confidence")])

    def judge(x: np.ndarray, outputs: list[float]) -> tuple[float, list[float]]:
        drag, lift, moment, trust = outputs
        thickness = (x[:8] - x[8:16]) @ shapes
        return drag / 0.01, [1 - lift / 0.8, -1 - moment / 0.1, 1 - trust / 0.9, *1 - thickness / room]

    outputs = Outputs(simulate, Design(judge))
    x0 = np.repeat([0.2, -0.12, 3.0], [8, 8, 1])
    lower, upper = np.repeat([0.0, -0.5, -2.0], [8, 8, 1]), np.repeat([0.6, 0.3, 10.0], [8, 8, 1])
    budget = BUDGET_PER_VARIABLE * len(x0)
    return Problem("airfoil", outputs.f, x0, usual_step(x0), budget, lower, upper, outputs=outputs)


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

    def misfits(values: np.ndarray) -> np.ndarray:
        return (log_counts(values, 1e-4) - data).ravel()

    return sizing("predator-prey", misfits, "squares", [10, 2, 0.8, 15, 0.2, 0.3, 0.6, 0.5])


def simulators() -> list[Problem]:
    return [
        sizing("opamp", simulate_opamp, Design(judge_opamp), [10e-6, 10e-6, 10e-6, 50e-6, 25e-6, 3e-12, 1e3]),
        sizing(
            "ladder", simulate_ladder, Design(judge_ladder), [*[0.8e-6] * 3, *[330e-12] * 4, 47e-12, 100e-12]
        ),
        sizing(
            "preamp",
            simulate_preamp,
            Design(judge_preamp),
            [100e3, 22e3, 4.7e3, 100, 1e3, 2.2e3, 1e-6, 47e-6],
        ),
        airfoil(),
        predator_prey(),
    ]
