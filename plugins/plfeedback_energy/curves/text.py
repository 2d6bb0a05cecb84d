"""The one place that turns a user's file into bytes, and bytes into text."""

import codecs
import re
from pathlib import Path

from plfeedback import InputError
from plfeedback.toolkit import Finding
from plfeedback_energy.curves.limits import MAX_FILE_BYTES
from plfeedback_energy.notes import warn_of_doubts

# The UTF-32 marks come first, since one of them starts with a UTF-16 mark.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_ZERO_BYTE_PATTERNS = {"x000": "utf-32-le", "000x": "utf-32-be", "x0x0": "utf-16-le", "0x0x": "utf-16-be"}
_WESTERN_CODE_PAGES = ("cp1252", "mac_roman", "cp850")
_WESTERN_CHARACTERS = set("äöüÄÖÜßàâçéèêëîïôùûÉÀáíóúñåøæ€£¥°²³µ©®§\u00a0\u2013\u2014\u2018\u2019\u201c\u201d")
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0e-\x1a\x1c-\x1f]")
_SAMPLE_BYTES = 100_000


def decode_text(path: Path) -> str:
    """The text of a file in any usual encoding, without byte-order marks and with `\\n` line ends."""
    text, notes = decode(read_bytes(path), str(path))
    warn_of_doubts(notes)
    return text


def read_bytes(path: Path, limit: int = MAX_FILE_BYTES) -> bytes:
    try:
        with open(path, "rb") as file:
            data = file.read(limit + 1)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check the path.") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a folder. Name a file in it.") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path} cannot be read: {cause}. Check the path and its permissions.") from None
    if len(data) > limit:
        raise InputError(f"{path} is larger than {limit // 10**6} MB, the limit. Save only the part you need.")
    return data


def decode(data: bytes, source: str) -> tuple[str, list[Finding]]:
    """The text, and a note if its encoding is a guess."""
    encoding = _unicode_encoding(data)
    guessed = False
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(
                f"{source} starts as {encoding.upper()} but is damaged at byte {error.start:,}. Save it again as UTF-8."
            ) from None
        encoding, guessed = _code_page(data[:_SAMPLE_BYTES]), True
        text = data.decode(encoding, errors="replace")
    text = text.rstrip("\x00\x1a")  # Padding, and the end-of-file mark of DOS.
    if control := _CONTROL_CHARACTERS.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise InputError(
            f"{source} holds binary data: line {line} has the byte {ord(control[0]):#04x}. "
            "Unpack the file if it is an archive, or save it again as text."
        )
    doubt = f"{source} is not UTF-8 and was read as {encoding}. If its letters come out wrong, save it as UTF-8."
    notes = [Finding("doubtful_encoding", doubt)] if guessed else []
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n"), notes


def _unicode_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark declares, or that the zero bytes of Latin letters give away."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    lanes = [data[offset:4000:4] for offset in range(4)]
    return _ZERO_BYTE_PATTERNS.get("".join("0" if 2 * lane.count(0) > len(lane) else "x" for lane in lanes))


def _code_page(sample: bytes) -> str:
    # Statistical detection is unreliable on a table with three accents in it, so likely pages get the first try.
    if not re.search(rb"[\x80-\xff]{4}", sample):
        for encoding in _WESTERN_CODE_PAGES:
            if all(c.isascii() or c in _WESTERN_CHARACTERS for c in set(sample.decode(encoding, errors="replace"))):
                return encoding
    from charset_normalizer import from_bytes

    best = from_bytes(sample).best()
    return best.encoding if best and not best.encoding.startswith("utf") else "cp1252"
