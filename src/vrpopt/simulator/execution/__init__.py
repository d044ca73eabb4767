"""Running simulations, on this machine and on clusters."""
