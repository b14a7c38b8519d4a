"""The command line. Only `main` is imported before the arguments are read."""
