"""Decoding text files, however they were saved."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path

from haloscope.basics.errors import InputError
from haloscope.data.formats.signatures import its_format

MAX_TEXT_BYTES = 2**29

_SAMPLE_BYTES = 2**16
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    """Return a file's text with Unix line ends, from Unicode or a legacy code page."""
    try:
        if (size := path.stat().st_size) > MAX_TEXT_BYTES:
            raise InputError(f"{path}: {size:,} bytes of text; the limit is {MAX_TEXT_BYTES:,}")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    return decoded(data, path)


def decoded(data: bytes, path: Path) -> str:
    """Return the text in some of a file's bytes, as `read_text` does."""
    for encoding in _likely_encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            if "\r" in text:
                text = text.replace("\r\n", "\n").replace("\r", "\n")
            return text.rstrip("\x1a")  # the end-of-file mark of DOS
    raise InputError(
        f"{path}: not a text file in UTF-8, UTF-16 or a common code page{its_format(path)}"
    )


def _likely_encodings(data: bytes) -> Iterator[str]:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            yield encoding
            return
    head = data[:400]
    if len(head) >= 4 and head[1::2].count(0) > 0.4 * len(head):
        yield "utf-16-le"
    elif len(head) >= 4 and head[0::2].count(0) > 0.4 * len(head):
        yield "utf-16-be"
    else:
        yield "utf-8"
        # A few symbols and accents among numbers would mislead the detector, so it is given only
        # the words with three or more non-ASCII bytes in a row.
        words = b" ".join(re.findall(rb"\S*[\x80-\xff]{3,}\S*", data[:_SAMPLE_BYTES]))
        if words:
            import charset_normalizer

            if (best := charset_normalizer.from_bytes(words).best()) is not None:
                yield best.encoding
        yield from ("cp1252", "latin-1")
