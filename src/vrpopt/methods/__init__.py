"""Search methods. They know nothing of units, files or workers."""
