"""The files of a simulation, and the refusal of what would change its flow and is not read.

FloPy reads the numbers. It passes over any block, option or line that it does not know, so the
words are checked here first.
"""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from firedarcy.support.errors import InvalidFileError
from firedarcy.support.reading import check_file, plain_text, reading

logger = logging.getLogger(__name__)

MOST_BYTES = 2**30
#: The numbers that each type of list has after the cell.
COLUMNS = {
    "chd": ("head",),
    "wel": ("q",),
    "rch": ("recharge",),
    "ghb": ("bhead", "cond"),
    "drn": ("elev", "cond"),
    "riv": ("stage", "cond", "rbot"),
    "evt": ("surface", "rate", "depth"),
    "hfb": ("hydchr",),
}
STRESSES = ("chd", "wel", "rch", "riv", "drn", "ghb", "evt")

# Options that only choose the output, the solver, or a detail of MODFLOW's own discretisation.
_HARMLESS = re.compile(
    r"(print|save|export|grb|nogrb|memory|profile)\w*|list|obs6|ncf6|netcdf_\w+|crs|\w+_units"
    r"|start_date_time|ats6|continue|nocheck|maxerrors|hpc6|newton|boundnames|mover|fixed_cell"
    r"|alternative_cell_averaging|xt3d|rewet|variablecv|perched|k33overk|highest_cell_saturation"
    r"|auto_flow_reduce_csv"
)
_PLACED, _SCALED = "xorigin yorigin angrot", "aux auxiliary auxmultname"
#: The blocks and the options that are read, for each type of file.
_READ = {
    "simulation": ("timing models exchanges solutiongroup", ""),
    "model": ("packages", ""),
    "tdis": ("dimensions perioddata", ""),
    "dis": ("dimensions griddata", _PLACED),
    "disv": ("dimensions griddata vertices cell2d", _PLACED),
    "ic": ("griddata", ""),
    "npf": ("griddata", "thickstrt k22overk"),
    "sto": ("griddata period", "storagecoefficient ss_confined_only"),
    "hfb": ("dimensions period", ""),
    **dict.fromkeys(STRESSES, ("dimensions period", _SCALED)),
    **dict.fromkeys(("rch", "evt"), ("dimensions period", _SCALED + " readasarrays")),
    "wel": ("dimensions period", _SCALED + " auto_flow_reduce"),
}
_WITHOUT_FLOW = ("oc", "obs", "gnc")
_ADVICE = {
    "ts6": "Give the values period by period.",
    "tas6": "Give the values period by period.",
    "disu": "It has no map of its cells that a mesh could be made from.",
    "maw": "Leave it out, or state the model with a Well that has a radius and a limit.",
    "sfr": "RIV can stand for a stream whose stage is known.",
    "lak": "GHB or RIV can stand for a lake whose stage is known.",
}
_WORD = re.compile(r"""'([^']*)'|"([^"]*)"|([^\s,]+)""")
_BLANK = re.compile(r"[\s,]*(#|!|//|$)")
_COMMENT = ("#", "!", "//")


@dataclass(frozen=True)
class InputFile:
    """The words of one file.

    Attributes:
        blocks: The lines of each block, under its name or, for a stress period, its index from 0.
        options: The words after each option, in lower case.
        size: The bytes in it and in the files that it opens.
    """

    path: Path
    kind: str
    name: str
    blocks: dict[str | int, list[str]] = field(repr=False)
    options: dict[str, list[str]]
    size: int

    @property
    def auxiliary(self) -> list[str]:
        """The names of the auxiliary variables."""
        return self.options.get("auxiliary") or self.options.get("aux", [])

    def rows(self, block: str | int) -> list[list[str]]:
        """The words on each line of a block."""
        return [words(line) for line in self.blocks.get(block, [])]

    def number(self, word: str, default: float | None = None) -> float:
        """The value of an option or a dimension."""
        given = self.options | {row[0].lower(): row[1:] for row in self.rows("dimensions")}
        if word not in given and default is not None:
            return default
        try:
            return float(given[word][0].lower().replace("d", "e"))
        except (LookupError, ValueError):
            raise self.error(f"it needs {word.upper()}, followed by a number.") from None

    def error(self, cause: str) -> InvalidFileError:
        """An error that names this file."""
        return InvalidFileError(f"Cannot read {self.path}: {cause}")


@dataclass(frozen=True)
class Simulation:
    """The name file, the periods, and the packages of the one flow model."""

    top: InputFile
    model: InputFile
    timing: InputFile
    packages: list[InputFile]

    def one(self, *kinds: str) -> InputFile:
        """The only package of these types."""
        found = [package for package in self.packages if package.kind in kinds]
        if len(found) != 1:
            wanted = " or ".join(kinds).upper()
            raise self.model.error(f"it must list one {wanted} package, and has {len(found)}.")
        return found[0]


def words(line: str) -> list[str]:
    """The words of a line, up to a comment."""
    found = ["".join(match) for match in _WORD.findall(line)]
    return found[: next((i for i, w in enumerate(found) if w.startswith(_COMMENT)), len(found))]


def read_simulation(path: Path) -> Simulation:
    """Find the files of the flow model, and check their words."""
    path = path / "mfsim.nam" if path.is_dir() else path
    with reading(path):
        check_file(path)
        if path.name != "mfsim.nam":
            raise InvalidFileError(
                "a MODFLOW 6 simulation is read from its mfsim.nam, or from the folder that holds "
                "it. The program mf5to6 converts older models."
            )
    folder = path.parent
    top = _read(path, "simulation", "", folder)
    models = top.rows("models")
    flow = [row for row in models if row[0].lower() == "gwf6" and len(row) > 2]
    if len(flow) != 1:
        raise top.error(
            f"it must list one GWF6 model, with a file and a name, and has {len(flow)}."
        )
    for kind, *_ in top.rows("exchanges"):
        if kind.lower() not in ("gwf6-gwt6", "gwf6-gwe6", "gwf6-prt6", "gwt6-gwt6", "gwe6-gwe6"):
            raise top.error(f"its exchange {kind.upper()} would change the flow, and is not read.")
    if others := [" ".join(row) for row in models if row is not flow[0]]:
        logger.warning("Only the flow model of %s is read, and not %s.", path, ", ".join(others))
    timing = [row[1] for row in top.rows("timing") if len(row) > 1]
    if len(timing) != 1:
        raise top.error("it must name one TDIS6 file.")

    model, packages = _read(_file(folder, flow[0][1]), "model", flow[0][2], folder), []
    for row in model.rows("packages"):
        kind = row[0].lower().removesuffix("6")
        if kind in _WITHOUT_FLOW:
            continue
        if len(row) < 2:
            raise model.error(f"its package {row[0]!r} names no file.")
        if kind not in _READ:
            raise model.error(_refusal(f"package {row[0].upper()} ({row[1]})", kind))
        packages.append(_read(_file(folder, row[1]), kind, "".join(row[2:3]).lower(), folder))
    return Simulation(top, model, _read(_file(folder, timing[0]), "tdis", "", folder), packages)


def opened_file(folder: Path, line: str) -> Path:
    """The file that an OPEN/CLOSE line names."""
    return _file(folder, "".join(words(line)[1:2]))


def _file(folder: Path, name: str) -> Path:
    return folder / name.replace("\\", "/")


def _refusal(what: str, word: str) -> str:
    return f"its {what} could change the flow, and is not read. {_ADVICE.get(word, '')}".strip()


@contextmanager
def lines_of(path: Path) -> Iterator[Iterator[str]]:
    """The lines that are no comments."""
    with reading(path):
        _check_size(path)
        content = plain_text(path.read_bytes())
        lines = (line.strip().decode(errors="replace") for line in content.splitlines())
        yield (line for line in lines if not _BLANK.match(line))


def _check_size(path: Path) -> int:
    check_file(path)
    if path.stat().st_size > MOST_BYTES:
        raise InvalidFileError(f"it is larger than the limit of {MOST_BYTES // 2**30} GiB.")
    return path.stat().st_size


def _read(path: Path, kind: str, name: str, folder: Path) -> InputFile:
    blocks: dict[str | int, list[str]] = {}
    known, honoured = (text.split() for text in _READ[kind])
    with lines_of(path) as lines:
        size = path.stat().st_size
        for line in lines:
            header = words(line.lower())
            if header[:1] != ["begin"]:
                continue  # MODFLOW skips what stands between blocks
            key = _block_key(header[1:], ["options", *known], blocks)
            blocks[key] = body = []
            for inner in lines:
                if re.match(r"(?i)(end|begin)\b", inner):
                    break
                body.append(inner)
                if inner[:10].lower() == "open/close":
                    other = opened_file(folder, inner)
                    with reading(other):
                        size += _check_size(other)
            else:
                inner = ""
            if inner[:3].lower() != "end":
                raise InvalidFileError(f"its {line!r:.60} has no END: it may be cut short.")
        if not blocks:
            raise InvalidFileError("it has no BEGIN and END blocks, as MODFLOW 6 input has.")
        rows = [words(line.lower()) for line in blocks.get("options", [])]
        options = {row[0]: row[1:] for row in rows if row}
        for word in options:
            if word not in honoured and not _HARMLESS.fullmatch(word):
                raise InvalidFileError(_refusal(f"option {word.upper():.40}", word))
        auxiliary = options.get("auxiliary") or options.get("aux", [])
        if "auxmultname" in options and "".join(options["auxmultname"][:1]) not in auxiliary:
            raise InvalidFileError("its AUXMULTNAME is not among its AUXILIARY names.")
    return InputFile(path, kind, name, blocks, options, size)


def _block_key(header: list[str], known: list[str], earlier: dict) -> str | int:
    if not header or header[0] not in known:
        raise InvalidFileError(_refusal(f"block {' '.join(header).upper():.40}", ""))
    if header[0] != "period":
        if header[0] in earlier and header[0] != "solutiongroup":
            raise InvalidFileError(f"it has the block {header[0].upper()} twice.")
        return header[0]
    last = max((key + 1 for key in earlier if isinstance(key, int)), default=0)
    if len(header) < 2 or not header[1].isdecimal() or int(header[1]) <= last:
        raise InvalidFileError(
            f"its periods must be numbered upwards from 1, but it has {' '.join(header)!r:.40}."
        )
    return int(header[1]) - 1
