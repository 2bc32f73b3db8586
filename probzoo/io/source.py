"""From a path or standard input to bytes, and from bytes to text."""

import codecs
import gzip
import io
import sys
import unicodedata
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

from probzoo.core.errors import InputError, warn
from probzoo.core.files import reason
from probzoo.io.cells import name_key

MAX_BYTES = 1_000_000_000  # a limit of memory: the whole table is held, as text and as numbers
_BLOCK = 1 << 24  # bytes that are read between checks of that limit

# UTF-32 comes first, because its little-endian mark begins like that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("mac_roman", "cp850", "cp437", "cp866", "koi8_r", "cp932", "euc_jp", "gb18030", "cp949", "cp950"),
)
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file",
    b"\x89HDF": "an HDF5 or NetCDF file",
    b"BZh91AY": "compressed with bzip2",
    b"\xfd7zXZ": "compressed with xz",
    b"%PDF": "a PDF",
    b"PAR1": "a Parquet file",
}


def read_bytes(source: str, name: str) -> bytes:
    """The content of a file, or of standard input for "-", unzipped if it is gzip."""
    try:
        if source == "-":
            content = _read_limited(sys.stdin.buffer, name)
        else:
            refuse_if_large(Path(source).stat().st_size, name)
            with open(source, "rb") as file:
                content = _read_limited(file, name)
        if content.startswith(b"\x1f\x8b"):
            # Gzip ends with the size. Deflate packs at most 1,032 to 1, so a small file cannot be too large.
            refuse_if_large(int.from_bytes(content[-4:], "little") * (len(content) > MAX_BYTES // 1100), name)
            content = _read_limited(gzip.GzipFile(fileobj=io.BytesIO(content)), name)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{name} is a damaged or incomplete gzip file.") from error
    except OSError as error:
        raise InputError(f"Cannot read {name}: {reason(error)}.") from error
    return content


def refuse_if_large(size: int, name: str) -> None:
    if size > MAX_BYTES:
        raise InputError(f"{name} holds more than the limit of {MAX_BYTES / 1e9:g} GB. Split it or thin it.")


def as_text(content: bytes, name: str, encoding: str | None, wanted: Sequence[str]) -> io.TextIOWrapper:
    """A stream with \\n line ends. `wanted` are column names that the user typed; they reveal a code page."""
    for mark, kind in _OTHER_FORMATS.items():
        if content.startswith(mark):
            raise InputError(f"{name} is {kind}. Save it as CSV, xlsx or npy.")
    marked = next((codec for mark, codec in _MARKS.items() if content.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_encoding(content, name, wanted)
    try:
        text = content.decode(encoding)
    except LookupError:
        raise InputError(f"--encoding {encoding} is not a known encoding. Try utf-8 or cp1252.") from None
    except UnicodeError:
        raise InputError(
            f"{name} is not valid {encoding} text. Give the right one with --encoding."
        ) from None
    if "\0" in text:
        raise InputError(f"{name} is not a text table: it holds binary data. Save it as CSV, xlsx or npy.")
    if not unicodedata.is_normalized("NFC", text):  # or one label could be two that look alike
        content, encoding = unicodedata.normalize("NFC", text).encode(), "utf-8"
    return io.TextIOWrapper(io.BytesIO(content), encoding)


def _read_limited(stream: BinaryIO | gzip.GzipFile, name: str) -> bytes:
    content = io.BytesIO()
    while block := stream.read(_BLOCK):
        content.write(block)
        refuse_if_large(content.tell(), name)
    return content.getvalue()


def _unmarked_encoding(content: bytes, name: str, wanted: Sequence[str]) -> str:
    head = content[:65536]  # ample to hold the header, and quick to decode in each code page
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > 0.7 * len(high_bytes):  # digits and delimiters have a high byte of zero
            return encoding
    if b"\0" in head:
        return "latin-1"  # binary, which the caller reports
    if content.isascii() or _decodes(content, "utf-8"):
        return "utf-8"
    # Statistical detectors misjudge a few letters among numbers, so only a typed name counts as evidence.
    if typed := [name_key(word) for word in wanted if not word.isascii()]:
        for encoding in _CODE_PAGES:
            text = name_key(head.decode(encoding, "replace"))
            if all(word in text for word in typed) and _decodes(content, encoding):
                return encoding
    _refuse_damaged_utf8(content, name)
    encoding = "cp1252" if _decodes(content, "cp1252") else "latin-1"
    warn(f"{name} is not UTF-8 and was read as {encoding}. If names look wrong, set --encoding.")
    return encoding


def _refuse_damaged_utf8(content: bytes, name: str) -> None:
    """A code page seldom spells valid UTF-8, so where most letters do, the rest are damage."""
    text = content.decode("utf-8", "replace")
    bad = text.count("\ufffd")
    if len(text) - len(text.encode("ascii", "ignore")) >= 2 * bad:
        row = text.count("\n", 0, text.index("\ufffd")) + 1
        raise InputError(
            f"{name}, row {row}: a byte is not UTF-8, though other text in the file is. "
            "Mend it, or give --encoding."
        )


def _decodes(content: bytes, encoding: str) -> bool:
    try:
        content.decode(encoding)
    except UnicodeError:
        return False
    return True
