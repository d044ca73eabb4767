"""The trust-region subproblem: where points may lie, and the step that the models call for."""
