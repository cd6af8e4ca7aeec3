"""A plain copy of the flow model for FloPy, which reads fewer spellings than MODFLOW does.

FloPy also takes too many numbers without a word, so they are counted here.
"""

import re
import shutil
from collections.abc import Iterator
from pathlib import Path

from firedarcy.io.modflow.files import (
    COLUMNS,
    InputFile,
    Simulation,
    lines_of,
    opened_file,
    words,
)

_NUMBER = r"(?:\d+\*)?[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_NUMBERS = re.compile(rf"(?:{_NUMBER}(?:\s++|\Z))++")
# A comma between digits, on a line whose numbers are otherwise set apart by spaces.
_DECIMAL_COMMA = re.compile(r"(?:\S+\s+)?(?:[-+\d]+\s+)*[-+]?\d+,\d+(?:[ed][-+]?\d+)?(?:\s|$)")
_ARRAYS = re.compile(
    "del[rc]|top|botm|idomain|strt|icelltype|k|k22|k33|angle[123]|wetdry|iconvert|ss|sy"
    "|irch|recharge|ievt|surface|rate|depth"
)


def write_copy(simulation: Simulation, folder: Path) -> dict[str, Path]:
    """Write the simulation into a folder, and return the original of each file's name."""
    grid, files = simulation.one("dis", "disv"), [simulation.timing, *simulation.packages]
    names = [f"copy_{position}.{file.kind}" for position, file in enumerate(files)]
    packages = [f"{file.kind}6 {name}" for file, name in zip(files, names, strict=True)]
    contents: dict[str, dict[str, list[str]]] = {
        "mfsim.nam": {"timing": packages[:1], "models": ["gwf6 flow.nam flow"]}
        | {"solutiongroup 1": ["ims6 flow.ims flow"]},
        "flow.ims": {"options": []},
        "flow.nam": {"packages": packages[1:]},
    }
    for name, file in zip(names, files, strict=True):
        copy = _Copy(file, grid, simulation.top.path.parent, folder)
        contents[name] = dict(copy.blocks(int(simulation.timing.number("nper"))))
    for name, blocks in contents.items():
        lines = [x for key, body in blocks.items() for x in (f"begin {key}", *body, f"end {key}")]
        (folder / name).write_text("\n".join([*lines, ""]), encoding="ascii", errors="replace")
    return {name: file.path for name, file in zip(names, files, strict=True)}


class _Copy:
    """One package's lines, without comments or names, and with other text files taken in."""

    def __init__(self, file: InputFile, grid: InputFile, source: Path, target: Path) -> None:
        self._file, self._grid, self._source, self._target = file, grid, source, target

    def blocks(self, periods: int) -> Iterator[tuple[str, list[str]]]:
        file = self._file
        options = ["readasarrays"] if "readasarrays" in file.options else []
        if file.auxiliary:
            options.append(" ".join(["auxiliary", *file.auxiliary]))
        yield "options", options
        for key, lines in file.blocks.items():
            if key == "dimensions":
                sizes = [row[0].lower() for row in file.rows(key)]
                yield "dimensions", [f"{word} {file.number(word):.0f}" for word in sizes]
            elif key == "griddata":
                yield "griddata", list(self._arrays(lines))
            elif isinstance(key, str) and key != "options":
                yield key, list(self._rows(lines, key, None))
            elif isinstance(key, int) and key < periods and lines and file.kind != "sto":
                title = f"period {key + 1}"
                rows = self._arrays(lines) if "readasarrays" in options else None
                yield title, list(rows or self._rows(lines, title, self._columns()))

    def _columns(self) -> list[str]:
        file, cell = (
            self._file,
            ["layer", *(["row", "column"] if self._grid.kind == "dis" else ["cell"])],
        )
        bends = ["pxdp", "petm"] * (int(file.number("nseg", 1)) - 1)
        return [*cell * (1 + (file.kind == "hfb")), *COLUMNS[file.kind], *bends, *file.auxiliary]

    def _rows(self, lines: list[str], block: str, columns: list[str] | None) -> Iterator[str]:
        for line in lines:
            if line[:10].lower() != "open/close":
                yield self._numbers(line, block, columns)
            elif (binary := self._binary(line)) and len(lines) == 1:
                if "boundnames" in self._file.options:
                    raise self._file.error("a binary list cannot go with BOUNDNAMES.")
                yield binary
            else:
                yield from (self._numbers(inner, block, columns) for inner in self._opened(line))

    def _arrays(self, lines: list[str]) -> Iterator[str]:
        starts = [i for i, line in enumerate(lines) if line[0].isalpha() or not i]
        name, known = "", self._file.auxiliary
        for start, end in zip(starts, [*starts[1:], len(lines)], strict=True):
            line, body = lines[start], lines[start + 1 : end]
            word, *rest = words(line.lower())
            if word == "constant" and name and not body:
                yield "constant " + self._numbers(line, name, ["constant", "a number"], skip=1)
            elif word == "open/close" and name and (binary := self._binary(line)):
                yield binary
            elif word in ("internal", "open/close") and name:
                factor = rest[rest.index("factor") + 1 :][:1] if "factor" in rest else ["1"]
                yield "internal factor " + self._numbers("".join(factor), name, None)
                yield from self._values(body if word == "internal" else self._opened(line), name)
            elif (_ARRAYS.fullmatch(word) or word in known) and not body:
                name = word
                yield word
            else:
                raise self._file.error(f"its line {line!r:.80} is no array, nor a part of one.")

    def _values(self, lines: list[str], name: str) -> list[str]:
        grid, rows = self._grid, [self._numbers(line, name, None) for line in lines]
        sizes = ["nrow", "ncol"] if grid.kind == "dis" else ["ncpl"]
        needed, count = 1, 0
        for word in {"delr": ["ncol"], "delc": ["nrow"]}.get(name, sizes):
            needed *= int(grid.number(word))
        for row in rows:
            count += len(row.split()) + sum(int(n) - 1 for n in re.findall(r"(\d+)\*", row))
        if count != needed:
            raise self._file.error(f"its {name.upper()} has {count:,} numbers, not {needed:,}.")
        return [re.sub(r"(\d+)\*(\S+)", lambda x: f"{x[2]} " * int(x[1]), row) for row in rows]

    def _numbers(self, line: str, where: str, columns: list[str] | None, skip: int = 0) -> str:
        """The numbers of a line, with spaces between them and E for an exponent."""
        text = line.lower()
        if columns is None and _NUMBERS.fullmatch(text):
            return " ".join(text.split())
        found = words(text)[: len(columns) if columns else None]
        numbers = " ".join(found[skip:]).replace("d", "e")
        if "," in text and " " in text and ", " not in text and _DECIMAL_COMMA.match(text):
            fault = "seems to have a decimal comma"
        elif not _NUMBERS.fullmatch(numbers) or len(found) < len(columns or ()):
            fault = "must have " + (", ".join(columns[skip:]) if columns else "only numbers")
        else:
            return numbers
        raise self._file.error(f"in its {where.upper()}, the line {line!r:.80} {fault}.")

    def _opened(self, line: str) -> list[str]:
        with lines_of(opened_file(self._source, line)) as lines:
            return list(lines)

    def _binary(self, line: str) -> str:
        """The line that opens a copy of a binary file; empty if the file is text."""
        options = words(line.lower())[2:]
        if "(binary)" not in options:
            return ""
        name = f"{len(list(self._target.iterdir()))}.bin"
        shutil.copyfile(opened_file(self._source, line), self._target / name)
        return " ".join(["open/close", name, *options])
