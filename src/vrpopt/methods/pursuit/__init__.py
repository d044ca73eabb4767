"""The methods of Stich, Müller and Gärtner, "Variable Metric Random Pursuit".

Equations, figures and theorems are numbered as in its version of 30 September 2014, with the supplement.

    Figure 1, F-RP and V-RP                          iteration.py
    Definition 2, the distribution of directions     face.py
    Definitions 1 and 3, the line searches           line_searches.py
    Equation (27), the curvature along a line        line.py, step_sizes.py
    Equation (24) and Figure 3, the metric's update  estimators.py, store.py

The paper has no bounds, failures, workers or stopping rule. Those are in face.py, edge.py, proposals.py and
convergence.py.
"""

from vrpopt.methods.pursuit.settings import RandomPursuit

__all__ = ["RandomPursuit"]
