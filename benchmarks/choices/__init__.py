"""Variables that are choices: Cat-Suite, and three designs from catalogues."""
