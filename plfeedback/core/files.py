"""Files that are always whole."""

import errno
import os
import re
import uuid
from pathlib import Path

from plfeedback.errors import InputError

_URL = re.compile(r"^[A-Za-z][\w+.:-]+:(/|$)|/file:/")
"""A scheme is longer than a drive's letter. Lightning puts the working folder in front of `file://`."""
_REMEDIES = {
    **dict.fromkeys((errno.ENOSPC, errno.EDQUOT), "Free some space"),
    **dict.fromkeys((errno.EACCES, errno.EPERM, errno.EROFS), "Make it writable"),
    **dict.fromkeys((errno.EMFILE, errno.ENFILE), "Raise the limit on open files"),
    errno.EFBIG: "Raise the limit on a file's size",
}


def write_atomically(path: Path, content: bytes | str) -> None:
    """Write beside the target and rename, so that the file is always whole.

    Example:
        >>> from pathlib import Path
        >>> from plfeedback import write_atomically
        >>> write_atomically(Path("note.txt"), "whole")
        >>> Path("note.txt").read_text()
        'whole'
    """
    refuse_url(path)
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
        raise InputError(f"{why_unwritten(error, path)}, or choose another place.") from error


def why_unwritten(error: OSError, path: str | bytes | Path) -> str:
    """The path, the cause and the first remedy, as a sentence to go on with."""
    remedy = _REMEDIES.get(error.errno or 0, "Check that place")
    return f"{os.fsdecode(path)} cannot be written: {error.strerror or error}. {remedy}"


def refuse_url(path: str | Path) -> None:
    """`Path` would take `s3://bucket` for a local folder named `s3:`."""
    if _URL.search(Path(path).as_posix()):
        raise InputError(
            f"{path} is a URL, and plfeedback keeps its files on a local or mounted disk. Give a plain path, and copy "
            "the files to or from there."
        )
