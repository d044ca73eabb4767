"""What can be said of a run from its evaluations, without any further one."""
