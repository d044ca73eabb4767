"""A PEST control file, translated into a study."""
