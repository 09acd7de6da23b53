"""Reading a script's text, however it was saved."""

import codecs
from pathlib import Path

from pyxspde.errors import InputError

MAX_BYTES = 1_000_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class ScriptError(InputError):
    """A script cannot be translated. The message starts with the file and the line."""

    def __init__(self, path: Path, line: int, message: str) -> None:
        super().__init__(f"{path}, line {line}: {message}")


def read_text(path: Path) -> str:
    """Return the file's text, with LF line ends and a last newline."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if len(data) > MAX_BYTES:
        raise InputError(
            f"{path} is over the limit of {MAX_BYTES:,} bytes for a script. "
            "Move its data to a MAT file and use load."
        )
    try:
        encoding = _encoding(data)
        text = data.decode(encoding, "replace" if encoding == "cp1252" else "strict")
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not valid {error.encoding} text. Save it as UTF-8.") from None
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save the script as a plain .m file.")
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    # Text pasted from a web page or a PDF has no-break spaces, and old files have form feeds.
    return text.replace("\xa0", " ").replace("\f", " ") + "\n"


def is_legacy_text(path: Path) -> bool:
    return _encoding(path.read_bytes()) == "cp1252"


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # UTF-16 with no mark: ASCII characters leave a zero in every other byte.
    if data[1::2].count(0) > len(data) // 4:
        return "utf-16-le"
    if data[0::2].count(0) > len(data) // 4:
        return "utf-16-be"
    return "utf-8" if data.decode(errors="ignore").encode() == data else "cp1252"
