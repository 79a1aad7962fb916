"""Text files as users' editors save them."""

import codecs
from collections.abc import Iterator
from pathlib import Path

NUMBER = r"[-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][-+]?\d+)?"
HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}
_FULL_WIDTH = {x: x - 0xFEE0 for x in range(0xFF01, 0xFF5F)} | str.maketrans(
    "【】〔〕\u3000", "[][] "
)


def narrow(text: str) -> str:
    """With ASCII in place of the full-width signs of Chinese and Japanese keyboards."""
    return text.translate(_FULL_WIDTH)


def _encoding(head: bytes) -> str:
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in head[:2]:
        return "utf-16-le" if head[0] else "utf-16-be"
    return "utf-8-sig"


def decoded(data: bytes) -> str:
    """UTF-8 or UTF-16, with or without a byte-order mark; else the "ANSI" of Windows."""
    try:
        return data.decode(_encoding(data))
    except UnicodeError:
        return data.decode("cp1252", errors="replace")


def lines_of(path: Path) -> Iterator[str]:
    """For a file that may be too large to hold. A letter that is not Unicode is replaced."""
    with path.open("rb") as stream:
        encoding = _encoding(stream.read(2))
    with path.open(encoding=encoding, errors="replace") as lines:
        yield from lines
