"""The files that a simulator reads and writes."""
