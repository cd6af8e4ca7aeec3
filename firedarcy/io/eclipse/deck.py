"""Getting the grid section of an Eclipse deck through OPM's parser."""

import importlib.util
import logging
import re
import tempfile
from pathlib import Path

import numpy as np

from firedarcy.io.isolated import run_worker
from firedarcy.support.reading import (
    MOST_ITEMS,
    InvalidFileError,
    check_count,
    load_bytes,
    plain_text,
)

logger = logging.getLogger(__name__)

#: Each cell becomes six tetrahedra.
MOST_CELLS = MOST_ITEMS // 6
_MOST_FILES = 10_000

_COMMENT = re.compile(rb"('[^'\n]*')|--[^\n]*")
_SKIPPED = re.compile(rb"(?ms)^SKIP\b.*?^ENDSKIP\b")
# A section's keyword is often followed by a rule of = or *.
_AFTER_GRID = re.compile(
    rb"(?mi)^[ \t]*(EDIT|PROPS|REGIONS|SOLUTION|SUMMARY|SCHEDULE|END)[ \t]*([=*#].*)?$"
)
_PATHS = re.compile(rb"(?msi)^[ \t]*PATHS[ \t]*$(.*?)^[ \t]*/")
_INCLUDE = re.compile(rb"(?mi)^[ \t]*INCLUDE\s+(?:'([^'\n]*)'|\"([^\"\n]*)\"|(\S+?)(?=/?\s))")


class _Copier:
    """Copies a deck and its includes, as plain text and up to the end of the grid section.

    OPM would end the process on a missing include and loop on a circular one, and what follows
    the grid may need files or features that have no bearing on the rock.
    """

    def __init__(self, deck: Path, folder: Path) -> None:
        self.base, self.folder = deck.parent, folder
        self.originals: dict[Path, Path] = {}
        self.aliases: dict[bytes, bytes] = {}
        self.size = 0
        self.has_header = False
        self.last_keyword: str | None = None

    def copy(self, path: Path, parents: tuple[Path, ...] = ()) -> Path:
        """Copy one file and those that it includes. Return the path of the copy."""
        if path.resolve() in parents:
            raise InvalidFileError(f"{path} includes itself.")
        if len(self.originals) >= _MOST_FILES or len(parents) > 100:
            raise InvalidFileError("its includes are too many, or nested too deeply.")
        target = self.folder / f"part{len(self.originals)}.inc"
        self.originals[target] = path
        text = self._load(path, included=bool(parents))
        self.has_header |= bool(re.search(rb"(?mi)^[ \t]*RUNSPEC\b", text))
        for table in _PATHS.findall(text):
            self.aliases |= dict(re.findall(rb"'?(\w+)'?[ \t]+'?([^'\s]+)'?\s*/", table))

        end = _AFTER_GRID.search(text)
        text = text[: end.start()] if end else text
        parts, position = [], 0
        for match in _INCLUDE.finditer(text):
            name = match[1] or match[2] or match[3] or b""
            name = re.sub(rb"\$(\w+)", lambda alias: self.aliases.get(alias[1], alias[0]), name)
            included = self.base / name.decode(errors="surrogateescape").replace("\\", "/")
            copy = self.copy(included, (*parents, path.resolve()))
            breaks = b"\n" * max(match[0].count(b"\n"), 1)
            parts += [text[position : match.start()], b"INCLUDE%s'%s'" % (breaks, bytes(copy))]
            position = match.end()
            if self.last_keyword:
                text = text[:position] + b" /\n"
                break
        if end and not self.last_keyword:
            self.last_keyword = end[1].decode().upper()
        target.write_bytes(b"".join([*parts, text[position:]]))
        return target

    def _load(self, path: Path, included: bool) -> bytes:
        try:
            text = plain_text(load_bytes(path))
            if b"\0" in text:
                raise InvalidFileError("it is binary. Export the grid as text (GRDECL).")
            if not included and not text.strip():
                raise InvalidFileError("it is empty.")
        except InvalidFileError as error:
            raise InvalidFileError(
                f"it includes {path}, but {error}" if included else error
            ) from None
        text = _COMMENT.sub(rb"\1", text)
        text = _SKIPPED.sub(lambda skipped: b"\n" * skipped[0].count(b"\n"), text)
        if re.search(rb"(?mi)^[ \t]*PYINPUT\b", text):
            raise InvalidFileError("it holds a Python program (PYINPUT), which is not run.")
        repeats = [int(count) for count in re.findall(rb"(?<![\w.])(\d{5,})\*", text)]
        # ZCORN has eight numbers for each cell.
        check_count(max(repeats, default=0) // 2, "pairs of numbers in one repeat count")
        self.size += len(text) + sum(repeats)
        check_count(self.size // 100, "hundreds of numbers")
        return text


def load_deck(path: Path) -> dict[str, np.ndarray]:
    """Return the arrays that ``workers/load_deck.py`` finds in a deck or a bare grid file."""
    if importlib.util.find_spec("opm") is None:
        raise ImportError("read_eclipse needs the opm package: pip install opm")
    with tempfile.TemporaryDirectory() as folder:
        copier = _Copier(path, Path(folder))
        source = copier.copy(path)
        if not copier.has_header:
            source = _with_header(source)
        try:
            seconds = 120 + copier.size / 1e5
            arrays = run_worker(
                "load_deck", source, str(MOST_CELLS), seconds=seconds, folder=path.parent
            )
        except InvalidFileError as error:
            message = str(error)
            for copy, original in copier.originals.items():
                message = message.replace(str(copy), str(original))
            raise InvalidFileError(message) from None

    if copier.has_header and copier.last_keyword is None:
        raise InvalidFileError(
            "it stops within its GRID section, so it may be cut short. If it is whole, close it "
            "with the keyword END."
        )
    if copier.last_keyword == "EDIT":
        logger.warning("The EDIT section is ignored: it changes transmissibilities, not the rock.")
    return arrays


def _with_header(grid: Path) -> Path:
    """Make a deck of a bare grid file."""
    text = grid.read_bytes()
    if not re.search(rb"(?mi)^[ \t]*(SPECGRID|DIMENS)\b", text):
        raise InvalidFileError("it has no RUNSPEC, SPECGRID or DIMENS, so it is no Eclipse deck.")
    deck = grid.with_name("deck.DATA")
    deck.write_bytes(b"RUNSPEC\nGRID\nINCLUDE\n'%s' /\n" % bytes(grid))
    return deck
