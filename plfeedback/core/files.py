"""Files that are always whole."""

import os
import uuid
from pathlib import Path

from plfeedback.errors import InputError


def write_atomically(path: Path, content: bytes | str) -> None:
    """Write beside the target and rename, so that the file is always whole.

    Example:
        >>> from pathlib import Path
        >>> from plfeedback import write_atomically
        >>> write_atomically(Path("note.txt"), "whole")
        >>> Path("note.txt").read_text()
        'whole'
    """
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"{path} cannot be written: {error.strerror}. Free some space, or choose another place."
        ) from error
