"""Reading users' text files, whatever their encoding, line ends and compression."""

import codecs
import gzip
import io
import re
import zlib
from pathlib import Path

from abrlab.credentials import without_credentials
from abrlab.errors import InputError
from abrlab.filekind import FileKind, binary_kind, text_kind

# UTF-32 first: its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A letter in UTF-8, or a whole word outside ASCII.
_NOT_WESTERN = re.compile(rb"[\xc2-\xdf][\x80-\xbf]|[\x80-\xff]{3}")


def read_text(path: Path, limit_bytes: int) -> str:
    """The file's text, unzipped and decoded, with `\\n` line ends."""
    return decode(_read_bytes(path, limit_bytes), str(path))


def text_of(raw: bytes, source: str, limit_bytes: int) -> str:
    """As `read_text`, for a file that was fetched."""
    return decode(_unzipped(io.BufferedReader(io.BytesIO(raw)), source, limit_bytes), source)


def read_numbers_text(path: Path, limit_bytes: int, wanted: str) -> str:
    """As `read_text`, for a file of numbers, such as "a trace". A playlist or a page is refused by name."""
    text = read_text(path, limit_bytes)
    _refuse(path, text_kind(text), wanted)
    return text


def _refuse(path: Path | str, kind: FileKind | None, wanted: str) -> None:
    if kind:
        raise InputError(f"{path}: this is {kind.name}, not {wanted}; {kind.advice}")


def decode(raw: bytes, source: str) -> str:
    """Text from UTF-8, UTF-16, UTF-32 or Windows-1252, with `\\n` line ends.

    Letters of any other code page become U+FFFD: they do no harm in a comment, and are never misread.
    """
    text = raw.decode(_encoding(raw), errors="replace").lstrip("\ufeff").rstrip("\x00\x1a")
    if "\x00" in text:
        raise InputError(f"{source}: this is not a text file, but binary data; export it as text")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    head = raw[:200]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[0::2], "utf-16-be")):
        if zeros.count(0) * 2 > len(zeros):
            return encoding
    return "utf-8" if raw.isascii() or _NOT_WESTERN.search(raw) else "cp1252"


def _read_bytes(path: Path, limit_bytes: int) -> bytes:
    try:
        with path.open("rb") as file:
            return _unzipped(file, path, limit_bytes)
    except FileNotFoundError:
        raise InputError(f"{without_credentials(str(path))}: no such file") from None
    except IsADirectoryError:
        raise InputError(f"{path}: this is a folder; name a file") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read ({getattr(error, 'strerror', None) or error})") from None


def _unzipped(file: io.BufferedReader, path: Path | str, limit_bytes: int) -> bytes:
    try:
        zipped = file.peek(2)[:2] == b"\x1f\x8b"
        raw = (gzip.GzipFile(fileobj=file) if zipped else file).read(limit_bytes + 1)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path}: the gzip data is damaged ({error})") from None
    _refuse(path, binary_kind(raw), "a text file")
    if len(raw) > limit_bytes:
        raise InputError(f"{path}: the file is past the limit of {limit_bytes:,} bytes")
    return raw
