"""A hunt for wrong answers that pass in silence: ``python -m studies.trust [FAMILY ...]``."""
