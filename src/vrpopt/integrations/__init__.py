"""vrpopt inside other tools. Each module imports its host, so none is imported here."""
