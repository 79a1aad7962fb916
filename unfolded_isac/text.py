"""Text files as users' editors save them."""

import codecs


def decoded(data: bytes) -> str:
    """UTF-8 or UTF-16, with or without a byte-order mark; else the "ANSI" of Windows."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    else:
        encoding = "utf-8-sig"
    try:
        return data.decode(encoding)
    except UnicodeError:
        return data.decode("cp1252", errors="replace")
