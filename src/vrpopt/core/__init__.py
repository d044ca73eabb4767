"""What every layer shares: an evaluation, the events, the formula and the contract of a method."""
