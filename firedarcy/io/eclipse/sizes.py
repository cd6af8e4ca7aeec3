"""Judging a deck's size from its text, before a parser expands its repeat counts."""

import math
import os
import re
import resource
from collections import Counter
from pathlib import Path

from firedarcy.support.reading import MOST_ITEMS, InvalidFileError

#: Each cell becomes six tetrahedra.
MOST_CELLS = MOST_ITEMS // 6
#: The numbers that repeat counts may stand for in all, for each cell. ZCORN takes eight.
MOST_NUMBERS_PER_CELL = 200
#: The repeats that any keyword may have, however small the grid, for the defaults of its records.
_SLACK = 1000

# Measured peaks of memory, rounded down, so that nothing is refused that would fit.
_BYTES_PER_NUMBER = 16
_BYTES_PER_CELL = 300
BYTES_PER_TETRAHEDRON = 1400

_DIMENSIONS = re.compile(rb"(?mi)^[ \t]*(SPECGRID|DIMENS)[ \t]*\n([^/]{0,1000})")
_KEYWORD = re.compile(rb"(?m)^[ \t]*([A-Za-z]\S*)")
# A count of one digit without a value skips items of a record, of which there may be any number.
_REPEAT = re.compile(rb"(?<![\w.])0*+(\d(?=\*[^\s/])|\d\d++)\*")


def check_text(parts: list[Path]) -> tuple[list[int], int]:
    """Return NX, NY and NZ of a deck without comments, and the sum of its repeat counts."""
    shapes = {
        _shape(match[1].decode().upper(), match[2])
        for part in parts
        for match in _DIMENSIONS.finditer(part.read_bytes())
    }
    if not shapes:
        raise InvalidFileError("it has neither DIMENS nor SPECGRID, so it is no Eclipse deck.")
    if len(shapes) > 1:
        raise InvalidFileError(f"its DIMENS and SPECGRID disagree: {sorted(shapes)}.")
    nx, ny, nz = shape = shapes.pop()
    cells, pillars = math.prod(shape), (nx + 1) * (ny + 1)
    grid = f"{nx} x {ny} x {nz} cells"
    if min(shape) < 1 or cells > MOST_CELLS:
        raise InvalidFileError(f"it claims {grid}, and the limit is {MOST_CELLS:,} in all.")

    room = {"ZCORN": 8 * cells, "COORD": 6 * pillars, "DEPTHZ": pillars}
    numbers = 0
    for part in parts:
        pieces = [b"data", *_KEYWORD.split(part.read_bytes())]
        for word, data in zip(pieces[::2], pieces[1::2], strict=True):
            name = word.decode(errors="replace").upper()
            repeated = _repeated(data)
            most = room.get(name, cells)
            if repeated > most + _SLACK:
                raise InvalidFileError(
                    f"the repeat counts of its {name} stand for {repeated:,} values, and for "
                    f"{grid} the limit is {most:,}."
                )
            numbers += repeated
    if numbers > MOST_NUMBERS_PER_CELL * (cells + _SLACK):
        raise InvalidFileError(
            f"its repeat counts stand for {numbers:,} values, and the limit is "
            f"{MOST_NUMBERS_PER_CELL} for each of its {grid}."
        )
    check_memory(_BYTES_PER_NUMBER * numbers + _BYTES_PER_CELL * cells, f"its {grid}")
    return list(shape), numbers


def check_memory(needed: int, what: str) -> None:
    """Refuse what cannot fit in the machine's memory, or under the process's limit."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    there = min(limit for limit in limits if limit > 0)
    if needed > there:
        raise InvalidFileError(
            f"{what} need over {needed / 2**30:.1f} GiB of memory, and the limit here is "
            f"{there / 2**30:.1f} GiB. Coarsen the grid, or cut a sector out of it."
        )


def _repeated(data: bytes) -> int:
    counts = Counter(_REPEAT.findall(data) if b"*" in data else ())
    return sum(int(count[:30]) * times for count, times in counts.items())


def _shape(keyword: str, record: bytes) -> tuple[int, ...]:
    items: list[str] = []
    for word in record.decode(errors="replace").replace(",", " ").split():
        repeat = re.fullmatch(r"(\d)\*(.*)", word)
        items += [repeat[2] or "1"] * int(repeat[1]) if repeat else [word]
    if len(items) < 3 or not all(re.fullmatch(r"[-+]?\d{1,18}", item) for item in items[:3]):
        raise InvalidFileError(
            f"its {keyword} must start with three whole numbers, not {' '.join(items[:3])[:60]!r}."
        )
    if keyword == "SPECGRID" and items[4:5] and items[4].strip("'").upper().startswith("T"):
        raise InvalidFileError("it has a radial grid (T in SPECGRID), which is not supported.")
    return tuple(int(item) for item in items[:3])
