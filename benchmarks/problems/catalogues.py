"""Three designs whose parts come from catalogues. The parts and their prices are made up."""

import csv
import math
import re
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
from scipy.optimize import brentq

from vrpopt import Variable
from vrpopt.simulator.formats.templates import Template

from .mixed import Mixed
from .ngspice import Circuit

JIB = Path(__file__).parents[2] / "examples" / "calculix_jib"


def _read(name: str) -> dict[str, dict[str, float]]:
    headings, *rows = csv.reader((JIB / name).read_text("utf-8").splitlines())
    columns = [heading.split()[0] for heading in headings[1:]]
    return {row[0]: dict(zip(columns, map(float, row[1:]), strict=True)) for row in rows}


def _parts(prefix: str, **columns: np.ndarray) -> dict[str, dict[str, float]]:
    rows = zip(*columns.values(), strict=True)
    return {f"{prefix}{i}": dict(zip(columns, map(float, row), strict=True)) for i, row in enumerate(rows)}


def _spread(rng: np.random.Generator, low: float, high: float, count: int) -> np.ndarray:
    return np.exp(rng.uniform(math.log(low), math.log(high), count))


def jib() -> Mixed:
    """The example for CalculiX: a material, a tube, and where the strut stands."""
    materials, tubes = _read("materials.csv"), _read("tubes.csv")
    variables = {"material": Variable("S235", choices=materials), "tube": Variable("88.9x4", choices=tubes)}
    template = Template((JIB / "jib.inp").read_text("utf-8"), variables | dict.fromkeys(("reach", "drop")))

    def f(x: list) -> list[float]:
        point = {"material": list(materials)[x[0]], "tube": list(tubes)[x[1]], "reach": x[2], "drop": x[3]}
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "jib.inp").write_text(template.render(point))
            subprocess.run(["ccx", "jib"], cwd=folder, stdout=subprocess.DEVNULL, check=True)
            rows = [
                re.findall(r"\S+E[-+]\d+", line) for line in Path(folder, "jib.dat").read_text().splitlines()
            ]
        stress = max(abs(float(row[0]) + float(row[1])) for row in rows if len(row) == 6)
        sag = max(abs(float(row[1])) for row in rows if len(row) == 3)
        material, tube = materials[point["material"]], tubes[point["tube"]]
        volume = 1e-9 * math.pi * tube["t"] * (tube["D"] - tube["t"]) * (3000 + math.hypot(x[2], x[3]))
        return [
            volume * material["density"] * material["price"],
            1.5 * stress / material["strength"] - 1,
            sag / 15 - 1,
        ]

    return Mixed("jib", f, [materials, tubes], [], [(500, 2500), (200, 1200)], 30.7163)


_RECEIVER = """A transimpedance amplifier, whose op-amp has two poles
I1 0 in DC 0 AC 1
Cd in 0 10p
Rf in out 100k
Cf in out 1p
G1 pole 0 in 0 1
R1 pole 0 100k
C1 pole 0 1n
G2 0 second pole 0 1
R2 second 0 1
C2 second 0 1n
E1 out 0 second 0 1
.end
"""
_RESPONSE = """
ac dec 30 1k 100meg
let gain = db(v(out)) - db(v(out)[0])
let peak = vecmax(gain)
let edge = gain[81]
print peak edge
"""


def receiver() -> Mixed:
    """A photodiode, an op-amp and its feedback in ngspice: the least cost of a signal, flat to 500 kHz."""
    rng = np.random.default_rng(0)
    area = _spread(rng, 0.3, 50, 15)
    diodes = _parts(
        "PD",
        area=area,
        farads=area * _spread(rng, 3e-12, 12e-12, 15),
        price=area**0.5 * _spread(rng, 1, 2.5, 15),
    )
    speed = _spread(rng, 1e6, 4e8, 60)
    price = (speed / 1e6) ** 0.6 * _spread(rng, 0.2, 0.6, 60)
    amplifiers = _parts("OP", speed=speed, farads=_spread(rng, 2e-12, 2e-11, 60), price=price)
    circuit = Circuit(_RECEIVER, _RESPONSE)

    def f(x: list) -> list[float]:
        diode, amplifier = diodes[f"PD{x[0]}"], amplifiers[f"OP{x[1]}"]
        pole = 1 / (2 * math.pi * amplifier["speed"])
        parts = {"Cd": diode["farads"] + amplifier["farads"], "Rf": 10 ** x[2], "Cf": 10 ** x[3] + 2e-13}
        found = circuit.simulate(parts | {"C1": pole, "C2": pole / 3})
        cost = (3 + diode["price"] + amplifier["price"]) / (diode["area"] * 10 ** x[2])
        return [math.log10(cost), found["peak"] - 0.5, -3 - found["edge"]]

    return Mixed("receiver", f, [diodes, amplifiers], [], [(3, 7), (-14, -10)], -6.61283)


_METALS = {
    "6063": {"k": 201, "density": 2700, "price": 14},
    "1050": {"k": 229, "density": 2710, "price": 16},
    "cast": {"k": 120, "density": 2680, "price": 9},
    "copper": {"k": 390, "density": 8940, "price": 22},
}


def heat_sink() -> Mixed:
    """A fan, a metal and fins that keep 150 W within 35 K. The flow follows from the fan's curve."""
    rng = np.random.default_rng(1)
    flow, pressure = _spread(rng, 0.004, 0.06, 300), _spread(rng, 15, 400, 300)
    price = 2 + 7 * (flow * pressure) ** 0.6 * _spread(rng, 0.8, 1.25, 300)
    fans = _parts("F", flow=flow, pressure=pressure, price=price)

    def f(x: list) -> list[float]:
        fan, metal = fans[f"F{x[0]}"], list(_METALS.values())[x[1]]
        fins, thickness, height, length = x[2], x[3] / 1e3, x[4] / 1e3, x[5] / 1e3
        gap = (0.1 - fins * thickness) / (fins - 1)
        diameter = 2 * gap * height / (gap + height)

        def reynolds(flow: float) -> float:
            return flow / ((fins - 1) * gap * height) * diameter / 1.6e-5

        def surplus(flow: float) -> float:
            friction = math.hypot(3.44 * (reynolds(flow) * diameter / length) ** 0.5, 22) / reynolds(flow)
            loss = (4 * friction * length / diameter + 0.8) * 0.58 * (reynolds(flow) * 1.6e-5 / diameter) ** 2
            return fan["pressure"] * (1 - (flow / fan["flow"]) ** 1.5) - loss

        flow = brentq(surplus, 1e-9, fan["flow"], xtol=1e-14)
        film = (7.54**3 + 1.85**3 * 0.7 * reynolds(flow) * diameter / length) ** (1 / 3) * 0.026 / diameter
        slenderness = height * (2 * film / (metal["k"] * thickness)) ** 0.5
        conductance = film * (fins - 1) * length * (2 * height * math.tanh(slenderness) / slenderness + gap)
        rise = 150 / (1170 * flow * -math.expm1(-conductance / (1170 * flow))) + 150 * 6 / metal["k"]
        mass = metal["density"] * length * (0.1 * 0.006 + fins * thickness * height)
        return [fan["price"] + metal["price"] * mass + 0.03 * fins, rise / 35 - 1]

    return Mixed("heat sink", f, [fans, _METALS], [(8, 45)], [(0.4, 2), (15, 60), (50, 200)], 8.71591)


@cache
def designs() -> list[Mixed]:
    return [jib(), receiver(), heat_sink()]
