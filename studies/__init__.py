"""Long statistical studies of the whole zoo. Each is a command: ``python -m studies.NAME``."""
