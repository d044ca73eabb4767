"""Problems from CUTEst: sixty unconstrained or bounded ones, and thirty-six with constraints."""

import csv
from collections import defaultdict
from importlib.resources import files

from .problem import Problem
from .s2mpj import Source

NAMES = """
    AIRCRFTB ALLINIT ARWHEAD BRYBND CHENHARK CHNROSNB CLIFF CLPLATEA COOLHANSLS COSINE CUBE CYCLOOCFLS
    DENSCHNC DEVGLA1 DIAGIQE DIAGPQT DJTL EDENSCH EG2 EGGCRATEB ENGVAL2 ERRINRSM EXTROSNB FLETCHBV FMINSURF
    FREUROTH GENHUMPS GENROSE HARKERP2 HEART8LS HS5 INDEF KSSLS LANCZOS2LS LEVYMONT8 LIARWHD LOGHAIRY LSC2LS
    MANCINO MCCORMCK MISRA1DLS OSCIGRAD PALMER8A QUARTC RAYBENDL SBRYBND SCOND1LS SCOSINE SCURLY10 SENSORS
    SINEALI SINQUAD2 SPARSINE SPIN2LS SSCOSINE THURBERLS TORSIONF TRIGON1 VIBRBEAM YFIT
"""
BUDGET_PER_VARIABLE = 100
CONSTRAINED_BUDGET_PER_VARIABLE = 200
SIZE_BANDS = (range(2, 5), range(5, 10), range(10, 21))
MAX_CONSTRAINTS = 20
PICKS_PER_GROUP = 4


def load(name: str) -> Problem:
    return Source(name).problem(BUDGET_PER_VARIABLE)


def cutest() -> list[Problem]:
    return [load(name) for name in NAMES.split()]


def constrained_names() -> list[str]:
    """From each kind of constraint and each band of sizes, four names at even spacing in the alphabet."""
    catalogue = files("optiprofiler.problem_libs.s2mpj") / "probinfo_python.csv"
    groups = defaultdict(list)
    for row in csv.DictReader(catalogue.read_text().splitlines()):
        n, m, equalities = int(row["dim"]), int(row["mcon"]), int(row["m_eq"])
        if (
            row["xtype"] == "r"
            and row["isfeasibility"] == "0"
            and 0 < m <= MAX_CONSTRAINTS
            and equalities < n
        ):
            kind = (
                "equality" if int(row["m_nonlinear_eq"]) else "inequality" if int(row["mnlcon"]) else "linear"
            )
            for band in SIZE_BANDS:
                if n in band:
                    groups[kind, band.start].append(row["problem_name"])
    return [
        sorted(names)[(2 * pick + 1) * len(names) // (2 * PICKS_PER_GROUP)]
        for _, names in sorted(groups.items())
        for pick in range(PICKS_PER_GROUP)
    ]


def constrained() -> list[Problem]:
    return [Source(name).problem(CONSTRAINED_BUDGET_PER_VARIABLE) for name in constrained_names()]
