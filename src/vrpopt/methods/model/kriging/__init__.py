"""Universal kriging of the evaluations near the centre, with variances learned by REML."""
