"""Recognising a file of the wrong type, so that an error can name the type and give advice."""

import re
from typing import NamedTuple


class FileKind(NamedTuple):
    name: str
    advice: str


_ENCODE = "a video goes in media.source, and `abrlab encode` makes the MPD that replay's --sizes takes"
_UNPACK = "unpack it, and name the file or folder inside"
_EXPORT = "export the table as CSV"

# The first signature that matches wins, so a spreadsheet comes before the zip that holds it.
_BINARY = (
    (rb"PK\x03\x04.*(xl/|opendocument\.spreadsheet)", "a spreadsheet (xlsx or ods)", "save the sheet as CSV"),
    (rb"PK\x03\x04.*word/", "a Word document", "save its text as a plain file"),
    (rb"PK\x03\x04.{26}[^\0]{1,99}\.npy", "a NumPy archive (npz)", _EXPORT),
    (rb"PK(\x03\x04|\x05\x06)", "a zip archive", _UNPACK),
    (rb"\xd0\xcf\x11\xe0", "an old Excel or Word file", "save the sheet as CSV"),
    (rb".{257}ustar(\0|  \0)", "a tar archive", _UNPACK),
    (rb"Rar!\x1a\x07", "a RAR archive", _UNPACK),
    (rb"7z\xbc\xaf", "a 7z archive", _UNPACK),
    (rb"BZh\d1AY&SY|\xfd7zXZ\0|\x28\xb5\x2f\xfd", "a file packed with bzip2, xz or zstd", _UNPACK),
    (rb"\0...(ftyp|styp|moov|moof|sidx|mdat)", "an MP4 video", _ENCODE),
    (rb"\x1a\x45\xdf\xa3", "a Matroska or WebM video", _ENCODE),
    (rb"G[\0\x1f\x40-\x5f][\0-\x1f\xff].{185}G.{187}G", "an MPEG-TS video", _ENCODE),
    (rb"RIFF....AVI |FLV\x01|YUV4MPEG2 ", "a video", _ENCODE),
    (
        rb"[\xd4\x4d][\xc3\x3c]\xb2\xa1|\xa1\xb2[\xc3\x3c][\xd4\x4d]|\n\r\r\n....(\x4d\x3c\x2b|\x1a\x2b\x3c)",
        "a packet capture (pcap)",
        "for a trace, export its bit/s over time as CSV, as Wireshark's I/O Graphs do",
    ),
    (rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|RIFF....WEBP", "an image", "give the file that holds its numbers"),
    (rb"%PDF-\d", "a PDF document", "give the file that holds its numbers"),
    (rb"PAR1\x15", "a Parquet table", _EXPORT),
    (rb"\x93NUMPY", "a NumPy array", _EXPORT),
    (rb"\x89HDF|MATLAB \d\.\d MAT-file", "an HDF5 or MATLAB file", _EXPORT),
    (rb"SQLite format 3\0", "an SQLite database", _EXPORT),
    (rb"\x80(\x02[\]}(c]|\x03[\]}(c]|[\x04\x05]\x95)", "a Python pickle", _EXPORT),
)
_TEXT = (
    (
        r"#EXTM3U",
        "an HLS playlist",
        f"abrlab plays DASH, so join it into one file (ffmpeg -i PLAYLIST -c copy video.mp4); {_ENCODE}",
    ),
    (r"(?=<).*<(\w+:)?MPD\b", "a DASH manifest", "give it as media.manifest, or as --sizes named *.mpd"),
    (r"(?i:<!doctype html|<html)", "a web page", "download the raw file, not the page that shows it"),
    (r"version https://git-lfs", "a Git LFS pointer", "fetch the file itself with `git lfs pull`"),
    (r'\{\s*"log"\s*:\s*\{', "a browser's HAR log", "export the numbers that you need as CSV"),
    (
        r"([^\n]*\n)?Inter-\|\s+Receive",
        "a copy of /proc/net/dev",
        "for a trace, log one row for each reading, under the header time_s,rx_bytes",
    ),
)
_HEAD = 8192


def binary_kind(raw: bytes) -> FileKind | None:
    """From the signature in a file's first bytes."""
    return next((FileKind(*kind) for mark, *kind in _BINARY if re.match(mark, raw[:_HEAD], re.DOTALL)), None)


def text_kind(text: str) -> FileKind | None:
    """Kinds of text that are neither a trace nor segment sizes."""
    head = text[:_HEAD].lstrip()
    return next((FileKind(*kind) for mark, *kind in _TEXT if re.match(mark, head, re.DOTALL)), None)
