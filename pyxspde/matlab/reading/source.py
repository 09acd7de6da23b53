"""Reading a script's text, however it was saved."""

from pathlib import Path

from pyxspde.errors import InputError
from pyxspde.problem.text_files import read_text_file, unicode_encoding

# Far more than any script, and it bounds the time that translation takes.
MAX_BYTES = 1_000_000


class ScriptError(InputError):
    """A script cannot be translated. The message starts with the file and the line."""

    def __init__(self, path: Path, line: int, message: str) -> None:
        super().__init__(f"{path}, line {line}: {message}")


def read_text(path: Path) -> str:
    """Return the file's text, with LF line ends and a last newline."""
    text = read_text_file(
        path,
        most_bytes=MAX_BYTES,
        too_large=f"is over the limit of {MAX_BYTES:,} bytes for a script. "
        "Move its data to a MAT file and use load.",
        decode_legacy=lambda data: data.decode("cp1252", "replace"),
    )
    # Text pasted from a web page or a PDF has no-break spaces, and old files have form feeds.
    return text.replace("\xa0", " ").replace("\f", " ") + "\n"


def is_legacy_text(path: Path) -> bool:
    """Say whether a script is in no Unicode encoding, and so is read as Windows-1252."""
    return unicode_encoding(path.read_bytes()) is None
