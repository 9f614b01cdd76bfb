"""The one place that reads the text files that users write, however their editor saved them."""

import codecs
from pathlib import Path
from typing import BinaryIO

from orgaq._errors import InvalidInput

# UTF-32 comes first, as its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_WIDEST_CHARACTER = 4


def read_text(path: str | Path, limit: int) -> str:
    """The file's text, with `\\n` for every line ending. `limit` is in bytes of UTF-8, whatever the file's encoding."""
    try:
        with Path(path).expanduser().open("rb") as file:
            return read_stream(file, limit, f"The file {path}")
    except FileNotFoundError:
        raise InvalidInput(f"There is no file {path}. Check its name, and the folder that you are in.") from None
    except (OSError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or str(error).rstrip(".")
        raise InvalidInput(f"The file {path} cannot be read: {cause}. Name a text file that you may read.") from None


def read_stream(stream: BinaryIO, limit: int, name: str) -> str:
    """Reads no further than the limit requires, so an endless stream is refused too."""
    most = (limit + 1) * _WIDEST_CHARACTER
    data = stream.read(most + 1)
    if len(data) > most or len((text := decode(data, name)).encode()) > limit:
        raise InvalidInput(f"{name} is larger than the limit of {limit:,} bytes. Shorten it.")
    return text


def decode(data: bytes, name: str = "The text") -> str:
    """UTF-8, UTF-16 or UTF-32, with or without a byte-order mark. A legacy code page is refused, never guessed."""
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding).count("\n") + 1
        fault = f"is not valid {encoding.upper()} (line {line}, byte 0x{data[error.start]:02X})"
        raise InvalidInput(f"{name} {fault}. Save it as UTF-8.") from None
    if "\0" in text:
        raise InvalidInput(f"{name} holds zero bytes, so it is not plain text. Save it as UTF-8 text.")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    if 0 not in data:
        return "utf-8"
    # With no mark, the zeros tell: each is the high byte of a character such as a space, a digit or a line ending.
    zeros = [data[place::4].count(0) for place in range(4)]
    if zeros[3] * 4 == len(data):
        return "utf-32-le"
    if zeros[0] * 4 == len(data):
        return "utf-32-be"
    if sum(zeros) * 20 < len(data):  # Too few for that: a stray zero in UTF-8 must not turn it into Chinese.
        return "utf-8"
    return "utf-16-le" if zeros[1] + zeros[3] >= zeros[0] + zeros[2] else "utf-16-be"
