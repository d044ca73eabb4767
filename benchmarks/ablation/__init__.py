"""What each mechanism is worth: runs with it switched off, beside the same runs with it."""
