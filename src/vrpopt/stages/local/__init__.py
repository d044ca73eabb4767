"""Models of the evaluations around one design, for its prices and its tolerances."""
