"""One run of the simulator: its folder, its commands and their processes."""
