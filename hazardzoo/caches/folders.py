"""Folders for compiled code when the usual ones cannot be written, as in many containers."""

import os
import re
import stat
import sys
import tempfile
from pathlib import Path

from hazardzoo.errors import warn

REMEDY = (
    "set NUMBA_CACHE_DIR=FOLDER and PYTENSOR_FLAGS=base_compiledir=FOLDER, with a folder that you "
    "can write to, before Python starts."
)
# Holds the user's NUMBA_CACHE_DIR once that is replaced, so that its kernels are still read.
READ_ONLY = "_HAZARDZOO_CHOSEN_CACHE"


def provide() -> None:
    """Give PyTensor and Numba a folder if they have none: both would fail on being imported."""
    if os.name != "posix":
        return
    home = Path(os.path.expanduser("~"))
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or home / ".cache")
    graphs = _pytensor_folder(home)
    for_pytensor = graphs is not None and not _writable(graphs)
    numba_folders = [Path(__file__).with_name("__pycache__"), user_cache / "numba"]
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        # Numba itself would pass on to the others without a word.
        numba_folders = [Path(chosen)]
    for_numba = not any(map(_writable, numba_folders))
    if not (for_pytensor or for_numba):
        return
    try:
        folder = _private_folder()
    except OSError:
        warn(f"No folder can hold compiled code. To fit a model, {REMEDY}", RuntimeWarning)
        return
    # Worker processes inherit these.
    if for_pytensor:
        flags = os.environ.get("PYTENSOR_FLAGS", "")
        os.environ["PYTENSOR_FLAGS"] = f'{flags},base_compiledir="{folder}"'
    if for_numba:
        os.environ.setdefault(READ_ONLY, chosen or "")
        os.environ["NUMBA_CACHE_DIR"] = str(folder)
        if numba := sys.modules.get("numba"):
            numba.config.reload_config()
    usual = numba_folders[-1] if for_numba else graphs
    warn(
        f"{usual} is full or cannot be written, so compiled code is kept in {folder}. To keep it "
        f"for longer, {REMEDY}",
        RuntimeWarning,
    )


def _pytensor_folder(home: Path) -> Path | None:
    """Return the folder that PyTensor will use, unless it has one or a file of settings."""
    if "pytensor" in sys.modules:
        return None
    if chosen := re.findall(r"base_compiledir=([^,]+)", os.environ.get("PYTENSOR_FLAGS", "")):
        return Path(os.path.expanduser(chosen[-1].strip(" \"'")))
    configured = "PYTENSORRC" in os.environ or os.path.isfile(home / ".pytensorrc")
    return None if configured else home / ".pytensor"


def _writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # Under a full quota an empty file can still be made.
        with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
            file.write(b"\0")
    except OSError:
        return False
    return True


def _private_folder() -> Path:
    """Return a temporary folder that later processes find again, unless others could fill it."""
    folder = Path(tempfile.gettempdir(), f"hazardzoo-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    # What is loaded from it gets run.
    status = folder.lstat()
    if stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid() and not status.st_mode & 0o22:
        return folder
    return Path(tempfile.mkdtemp(prefix="hazardzoo-"))
