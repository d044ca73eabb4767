"""The experiments of Stich, Müller and Gärtner, "Variable Metric Random Pursuit"."""
