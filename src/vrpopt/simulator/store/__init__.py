"""What a study keeps. What the simulator returned is stored as fact, and all else is derived from that."""
