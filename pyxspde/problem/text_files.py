"""Read a Python file or a MATLAB script as text, in whatever encoding it was saved."""

import codecs
from collections.abc import Callable

from pyxspde.errors import InputError
from pyxspde.problem.parameter_types import FilePath

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text_file(
    path: FilePath, *, most_bytes: int, too_large: str, decode_legacy: Callable[[bytes], str]
) -> str:
    """Return a file's text, with LF for every kind of line end.

    ``too_large`` follows the path in the error for a file of over ``most_bytes``.
    ``decode_legacy`` reads a file that is in no Unicode encoding.
    """
    try:
        with open(path, "rb") as file:
            data = file.read(most_bytes + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if len(data) > most_bytes:
        raise InputError(f"{path} {too_large}")
    try:
        text = _decode(data, decode_legacy)
    except UnicodeError:
        raise InputError(
            f"{path} is not a text file, or is cut short. Save it as plain UTF-8 text."
        ) from None
    # Joined files repeat the byte-order mark, and DOS editors end a file with Ctrl-Z.
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def unicode_encoding(data: bytes) -> str | None:
    """Return the Unicode encoding that bytes are in, or None for a legacy code page."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # In UTF-16 with no mark, each ASCII character has a zero byte. Source code starts with such a
    # character, or else over half of it is ASCII.
    for high_bytes, encoding in ((data[1::2], "utf-16-le"), (data[0::2], "utf-16-be")):
        if high_bytes.startswith(b"\0") or high_bytes.count(0) > len(data) // 4:
            return encoding
    # Text in a legacy code page is almost never valid UTF-8.
    return "utf-8" if data.decode(errors="ignore").encode() == data else None


def _decode(data: bytes, decode_legacy: Callable[[bytes], str]) -> str:
    encoding = unicode_encoding(data)
    if encoding is None and b"\0" in data:
        raise UnicodeError
    text = data.decode(encoding) if encoding else decode_legacy(data)
    if "\0" in text:
        raise UnicodeError
    return text
