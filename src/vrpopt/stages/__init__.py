"""What a run can spend evaluations on: the search, and all that interrupts or follows it."""
