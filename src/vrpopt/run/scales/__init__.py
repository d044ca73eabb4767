"""Measures how far each variable must move to matter: when a run opens, and before it claims success."""
