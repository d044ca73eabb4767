"""The paper's mean evaluations to reach 1e-8, over n². Infinity is its dash: not within the budget.

They are from its Table 3 for f2, and Tables 6 to 15 for the quadratics, which Table 2 sums up.
"""

from math import inf

_CONDITIONS = [f"f1, 1e{k}" for k in range(8)]
_ROWS = (*_CONDITIONS, "f3, 1e7", "f4, 1e7", "f2")

# None where the paper has no figure. Its third line search is MATLAB's `fminunc`.
_COLUMNS = {
    "fixed es": (3.02, 3.35, 11.50, 72.09, inf, inf, inf, inf, inf, inf, inf),
    "corr es": (8.63, 9.53, 11.80, 16.15, 22.31, 29.37, 36.34, 43.94, 56.15, 43.55, 75.56),
    "corr exact": (5.08, 6.14, 10.12, 17.42, 27.41, 38.76, 50.05, 62.44, 78.39, 59.24, None),
    "corr bracket": (10.28, 12.15, 18.85, 31.22, 50.54, 72.66, 102.39, 139.45, 140.34, 107.37, None),
    "store es": (8.57, 9.35, 10.61, 11.60, 12.39, 14.01, 16.51, 19.40, 20.37, 21.25, 65.16),
    "store exact": (4.87, 5.20, 7.70, 9.38, 10.32, 12.33, 15.52, 19.44, 22.75, 22.36, None),
    "store bracket": (9.89, 10.48, 14.62, 18.21, 20.06, 25.13, 34.21, 46.85, 47.10, 45.36, None),
    "CMA-ES": (3.51, 3.83, 6.06, 11.20, 18.56, 26.45, 34.41, 42.82, 72.23, 22.60, 35.96),
    "NEWUOA": (0.70, 0.81, 2.22, 6.74, 20.03, 51.14, 105.19, inf, inf, 126.26, 17.55),
    "Nelder–Mead": (inf,) * 11,
    "pattern search": (66.35, 103.61, *(inf,) * 9),
    "implicit filtering": (4.08, 7.39, 8.25, 10.60, *(inf,) * 7),
    "random gradient": (4.40, 16.42, 162.88, *(inf,) * 8),
    "accelerated": (3.96, 9.77, 37.54, 138.25, *(inf,) * 7),
}


def published(method: str, function: str) -> float | None:
    """Both readings of f4 are compared with the paper's one row."""
    return _COLUMNS[method][_ROWS.index("f4, 1e7" if function.startswith("f4") else function)]
