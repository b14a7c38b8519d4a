"""Bayesian hazard, spatial, ion-channel and volatility models on PyMC."""

from importlib.metadata import version

import lazy_loader

from hazardzoo.caches import folders as _folders
from hazardzoo.garbage import without_collection as _without_collection

_folders.provide()

# The public names are listed in __init__.pyi, and imported on first use: PyMC takes seconds to
# load, and the command line's help needs none of it.
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = version("hazardzoo")


def __getattr__(name: str) -> object:
    with _without_collection():
        return _load(name)
