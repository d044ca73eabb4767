"""The test problems, one module for each collection."""
