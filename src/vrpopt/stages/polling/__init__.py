"""The test of success, which polls around the best point as a pattern search does."""
