"""The release. A checkpoint's cached state is trusted only by the release that wrote it."""

__version__ = "0.3.0"
