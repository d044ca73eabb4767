"""Bias a transistor amplifier in ngspice, with a loop of ask and tell.

The three resistors are to give a gain of 20 dB and a collector at 6 V, for 1 mA from the supply.
"""

import math
import re
import subprocess

from vrpopt import Variable, VRPOptimizer

CIRCUIT = """Common-emitter amplifier
Vcc vcc 0 12
Vin in 0 dc 0 ac 1
Cin in base 10u
Rtop vcc base {Rtop}
Rbottom base 0 22k
Rc vcc collector {Rc}
Re emitter 0 {Re}
Q1 collector base emitter small_signal
.model small_signal npn (is=7e-15 bf=220 vaf=90 rb=20 cjc=4p cje=8p)
.options reltol=1e-9
.control
set numdgt=12
op
print v(collector) i(vcc)
ac lin 1 1k 1k
print vdb(collector)
quit
.endc
.end
"""


def simulate(resistors):
    """The squared miss of the three goals, or None if ngspice finds no solution."""
    run = subprocess.run(["ngspice", "-b"], input=CIRCUIT.format(**resistors), capture_output=True, text=True)
    printed = dict(re.findall(r"^(\S+) = (\S+)$", run.stdout, re.MULTILINE))
    try:
        gain, bias, current = (float(printed[name]) for name in ("vdb(collector)", "v(collector)", "i(vcc)"))
    except KeyError:
        return None
    return ((gain - 20) / 20) ** 2 + ((bias - 6) / 6) ** 2 + math.log(-current / 1e-3) ** 2


start = {
    "Rtop": Variable(150e3, lower=50e3, upper=500e3, log=True),
    "Rc": Variable(3.3e3, lower=1e3, upper=20e3, log=True),
    "Re": Variable(1e3, lower=100, upper=5e3, log=True),
}
opt = VRPOptimizer(start, max_evals=400, target=1e-6, seed=0)
while not opt.done:
    resistors = opt.ask()
    opt.tell(resistors, simulate(resistors))

print(opt.result.message)
print(f"miss = {opt.result.fun:.3g} after {opt.result.nfev} simulations")
for name, ohms in opt.result.x.items():
    print(f"{name} = {ohms:.0f} ohm")
