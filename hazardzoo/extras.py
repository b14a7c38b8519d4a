"""Optional libraries, imported when they are needed."""

import importlib
from typing import Any

from hazardzoo.errors import HazardzooError


class MissingExtraError(HazardzooError, ImportError):
    """An optional library is needed, and is not installed."""


def require(module: str, extra: str) -> Any:
    """Import `module`, or say which extra installs it.

    Examples
    --------
    >>> require("json", "files").__name__
    'json'
    """
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        absent = isinstance(error, ModuleNotFoundError) and error.name in (module, package)
        state = "is not installed" if absent else f"cannot be imported ({error})"
        raise MissingExtraError(
            f"This needs {package}, which {state}. Run: pip install 'hazardzoo[{extra}]'"
        ) from None
