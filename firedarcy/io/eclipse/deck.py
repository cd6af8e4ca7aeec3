"""Getting the GRID and EDIT sections of an Eclipse deck through OPM's parser."""

import importlib.util
import logging
import re
import tempfile
from pathlib import Path

import numpy as np

from firedarcy.io.eclipse import sizes
from firedarcy.io.isolated import run_worker
from firedarcy.support.reading import MOST_BYTES, InvalidFileError, load_bytes, plain_text

logger = logging.getLogger(__name__)

#: The arrays that ``workers/load_deck.py`` saves.
Deck = dict[str, np.ndarray]

_MOST_FILES = 10_000

_TITLE = re.compile(rb"(?mi)^[ \t]*TITLE[ \t]*(--.*)?\n.*")
_COMMENT = re.compile(rb"('[^'\n]*')|--[^\n]*")
_SKIPPED = re.compile(rb"(?ms)^SKIP\b.*?^ENDSKIP\b")
# A section's keyword is often followed by a rule of = or *.
_SECTION = rb"(?mi)^[ \t]*(%s)[ \t]*([=*#].*)?$"
_AFTER_EDIT = b"PROPS|REGIONS|SOLUTION|SUMMARY|SCHEDULE|END"
_PATHS = re.compile(rb"(?msi)^[ \t]*PATHS[ \t]*$(.*?)^[ \t]*/")
_INCLUDE = re.compile(rb"(?mi)^[ \t]*INCLUDE\s+(?:'([^'\n]*)'|\"([^\"\n]*)\"|(\S+?)(?=/?\s))")


class _Copier:
    """Copies a deck and its includes, as plain text and up to the first of some sections.

    OPM would end the process on a missing include and loop on a circular one, and what follows
    the grid may need files or features that have no bearing on the rock.
    """

    def __init__(self, deck: Path, folder: Path, sections: bytes) -> None:
        self.base, self.folder = deck.parent, folder
        self.end = re.compile(_SECTION % sections)
        self.originals: dict[Path, Path] = {}
        self.aliases: dict[bytes, bytes] = {}
        self.size = 0
        self.has_header = self.has_edit = False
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

        end = self.end.search(text)
        text = text[: end.start()] if end else text
        self.has_edit |= bool(re.search(_SECTION % b"EDIT", text))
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
        text = _COMMENT.sub(rb"\1", _TITLE.sub(b"\n", text))
        text = _SKIPPED.sub(lambda skipped: b"\n" * skipped[0].count(b"\n"), text)
        if re.search(rb"(?mi)^[ \t]*PYINPUT\b", text):
            raise InvalidFileError("it holds a Python program (PYINPUT), which is not run.")
        self.size += len(text)
        if self.size > MOST_BYTES:
            raise InvalidFileError(f"with its includes it has over {MOST_BYTES // 2**30} GiB.")
        return text


def load_deck(path: Path) -> Deck:
    """Return the arrays of a deck or a bare grid file."""
    if importlib.util.find_spec("opm") is None:
        raise ImportError("read_eclipse needs the opm package: pip install opm")
    with tempfile.TemporaryDirectory() as folder:
        copier = _Copier(path, Path(folder), _AFTER_EDIT)
        try:
            return _parse(path, copier)
        except InvalidFileError as error:
            if not copier.has_edit:
                raise
            cause = str(error)
    with tempfile.TemporaryDirectory() as folder:
        deck = _parse(path, _Copier(path, Path(folder), b"EDIT|" + _AFTER_EDIT))
    logger.warning("The EDIT section is ignored, with any multipliers in it, because %s", cause)
    return deck


def _parse(path: Path, copier: _Copier) -> Deck:
    source = copier.copy(path)
    shape, numbers = sizes.check_text(list(copier.originals))
    if not copier.has_header:
        grid, source = source, source.with_name("deck.DATA")
        source.write_bytes(b"RUNSPEC\nGRID\nINCLUDE\n'%s' /\n" % bytes(grid))
    try:
        seconds = 120 + (copier.size + numbers) / 1e5
        deck = run_worker(
            "load_deck", source, *map(str, shape), seconds=seconds, folder=path.parent
        )
    except InvalidFileError as error:
        message = str(error)
        for copy, original in copier.originals.items():
            message = message.replace(str(copy), str(original))
        raise InvalidFileError(message) from None
    if copier.has_header and not (copier.last_keyword or copier.has_edit):
        raise InvalidFileError(
            "it stops within its GRID section, so it may be cut short. If it is whole, close it "
            "with the keyword END."
        )
    return deck | {"bare": np.array(not copier.has_header)}
