"""Writing a file so that an interruption, or a full disk, harms nothing."""

import os
import uuid
from pathlib import Path


def write_atomically(path: str | os.PathLike[str], content: bytes | memoryview) -> None:
    """Replace the file only once the new content is whole on the disk."""
    final = Path(path).expanduser()
    if not final.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {final}: the folder {final.parent} does not exist.")
    partial = final.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(final)
    finally:
        partial.unlink(missing_ok=True)
