"""PEST's files: how they are read, and a calibration from them."""
