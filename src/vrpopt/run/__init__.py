"""A run: its events, what follows from them, the calls to the method, and the checkpoint."""
