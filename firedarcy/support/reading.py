"""What every reader shares: one kind of error, the size limits, and the decoding of text."""

import codecs
import gzip
import logging
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from firedarcy.support.errors import InvalidFileError

logger = logging.getLogger(__name__)

#: Nodes, elements, or cells after splitting. Beyond it, PETSc's 32-bit indices soon overflow.
MOST_ITEMS = 100_000_000
MOST_BYTES = 16 * 2**30
#: What a file's data may take in memory: this many times its size on disk, and never less than
#: SMALL_BYTES. Regular grids pack best, and stay below half of it.
MOST_GROWTH = 500
SMALL_BYTES = 64 * 2**20

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn any failure to read a file into one error that names it."""
    try:
        yield
    except InvalidFileError as error:
        raise InvalidFileError(f"Cannot read {path}: {error}") from error.__cause__
    except ImportError:
        raise
    except MemoryError as error:
        raise InvalidFileError(f"Cannot read {path}: it needs more memory than is free.") from error
    except Exception as error:
        # The parsers of other libraries meet a damaged file with whatever error comes first.
        raise InvalidFileError(
            f"Cannot read {path}: it is damaged, cut short or of an unsupported kind "
            f"({type(error).__name__}: {str(error)[:200]})."
        ) from error


class Allowance:
    """The memory that the data of a file may take, judged by its size and not by its claims."""

    def __init__(self, path: Path) -> None:
        self._sizes: dict[Path, int] = {}
        self._spent = 0
        self.add_file(path)

    @property
    def total(self) -> int:
        """The whole allowance, in bytes."""
        return max(SMALL_BYTES, MOST_GROWTH * sum(self._sizes.values()))

    def add_file(self, path: Path) -> None:
        """Count a further file that holds some of the data."""
        self._sizes[path] = path.stat().st_size

    def check(self, size: int, what: str) -> None:
        """Refuse something of so many bytes, if they are more than is left."""
        if self._spent + size > self.total:
            raise InvalidFileError(
                f"its {what} would bring it to over {(self._spent + size) // 2**20:,} MiB, from "
                f"{sum(self._sizes.values()):,} bytes on disk. The limit is {MOST_GROWTH} times "
                "the size on disk. If the file is sound, save it without compression."
            )

    def spend(self, size: int, what: str) -> None:
        """Check so many bytes, and count them as taken."""
        self.check(size, what)
        self._spent += size


def check_count(count: int, what: str, room: int | None = None) -> int:
    """Refuse a header's count above the limit, or above the most that the file has room for."""
    if count > MOST_ITEMS:
        raise InvalidFileError(f"it claims {count:,} {what}, and the limit is {MOST_ITEMS:,}.")
    if count < 0 or (room is not None and count > room):
        raise InvalidFileError(
            f"it claims {count:,} {what} but does not hold them: it is damaged or cut short."
        )
    return count


def check_numbers(text: bytes, section: str) -> None:
    """Refuse a section of a text file that holds anything but numbers, and quote the line."""
    if stray := text.translate(None, b"-+.0123456789eE \t\n\r\v\f"):
        line = text[text.rfind(b"\n", 0, text.index(stray[0])) + 1 :].split(b"\n", 1)[0].strip()
        raise InvalidFileError(
            f"its {section} section must hold numbers, with decimal points and spaces between "
            f"them, but has {line[:80].decode(errors='replace')!r}."
        )


def check_file(path: Path) -> None:
    """Refuse anything but a readable, regular file of a size within the limit."""
    if not os.path.exists(path):
        raise InvalidFileError("there is no such file.")
    if not path.is_file():
        raise InvalidFileError("it is a folder." if path.is_dir() else "it is not a regular file.")
    if not os.access(path, os.R_OK):
        raise InvalidFileError("permission to read it is denied.")
    if path.stat().st_size > MOST_BYTES:
        raise InvalidFileError(f"it is larger than the limit of {MOST_BYTES // 2**30} GiB.")


def load_head(path: Path, size: int) -> bytes:
    """Return the start of what :func:`load_bytes` would."""
    check_file(path)
    with gzip.open(path) if _is_gzipped(path) else path.open("rb") as stream:
        return stream.read(size)


def load_bytes(path: Path) -> bytes:
    """Return a file's content, unpacked if it is gzipped."""
    check_file(path)
    if not _is_gzipped(path):
        return path.read_bytes()
    # It is measured first, so that a refusal takes no memory.
    allowance = Allowance(path)
    with gzip.open(path) as stream:
        while chunk := stream.read(2**22):
            allowance.spend(len(chunk), "unpacked content")
            if stream.tell() > MOST_BYTES:
                raise InvalidFileError(f"it unpacks to over {MOST_BYTES // 2**30} GiB.")
        size = stream.tell()
        stream.seek(0)
        return stream.read(size)


def _is_gzipped(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(2) == b"\x1f\x8b"


def wide_encoding(content: bytes) -> str | None:
    """Return the kind of UTF-16 or UTF-32 that a text is in, if any."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    # Every format begins in ASCII, so without a mark every other byte is zero.
    even, odd = content[0:16:2], content[1:16:2]
    if len(odd) == 8 and all(even) and not any(odd):
        return "utf-16-le"
    if len(odd) == 8 and all(odd) and not any(even):
        return "utf-16-be"
    return None


def plain_text(content: bytes) -> bytes:
    """Return a text with ASCII as ASCII, Unix line ends, and no byte-order or end-of-file mark."""
    if encoding := wide_encoding(content):
        content = content.decode(encoding, errors="replace").encode()
    content = content.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a\0")
    if b"\r" in content:
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content if content.endswith(b"\n") else content + b"\n"


def narrow_xml(content: bytes) -> bytes:
    """Turn XML in UTF-16 or UTF-32 into UTF-8. Leave other XML, which may hold raw bytes."""
    if wide_encoding(content):
        return re.sub(rb"\A\s*<\?xml[^>]*>", b"", plain_text(content))
    return content


def decode_name(name: bytes) -> str:
    """Decode the name of a region, a boundary or an array."""
    try:
        return name.decode()
    except UnicodeDecodeError:
        guess = name.decode("cp1252", errors="replace")
        logger.warning("The name %r is not UTF-8; taken as Windows-1252, it is %r.", name, guess)
        return guess
