"""Any PyMC model, with the families' models as its parts."""
