"""Parse a deck's grid with OPM, and save its arrays in SI: load_deck.py INPUT OUTPUT NX NY NZ.

OPM works out the rock from a deck of only the keywords that bear on it, on a grid of unit boxes.
So nothing else in the user's deck can make it refuse.
"""

import math
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

MULTIPLIERS = ("MULTX", "MULTY", "MULTZ", "MULTX-", "MULTY-", "MULTZ-")
PROPERTIES = ("PERMX", "PERMY", "PERMZ", "PORO", "NTG", "MULTPV", *MULTIPLIERS)
SELECTIONS = ("ACTNUM", "FLUXNUM", "MULTNUM", "OPERNUM")
#: Arrays with a value for each cell, on which OPM does no operations.
BY_CELL = ("DX", "DY", "DZ", "TOPS", "MINPVV")
WHOLE = ("DXV", "DYV", "DZV", "DEPTHZ", "COORD", "ZCORN")
#: What a simulator derives from the grid and the rock. Edits of them are reported, and left out.
DERIVED = ("TRANX", "TRANY", "TRANZ", "PORV", "DEPTH")
ON_BOXES = ("EQUALS", "ADD", "MULTIPLY", "COPY", "MINVALUE", "MAXVALUE")
OPERATIONS = (*ON_BOXES, "OPERATE", "OPERATER", "EQUALREG", "ADDREG", "MULTIREG", "COPYREG")

_ARRAY = re.compile(rb"(?m)^[ \t]*([A-Za-z][^\s/']*)[ \t]*(?=\n([-+.*\deEdD\s]+)/)")
_UNITS = {"MET": "METRIC", "FIE": "FIELD", "LAB": "LAB", "PVT": "PVT-M"}


class RefusalError(Exception):
    """A fault of the deck that OPM does not report."""


def load(path: Path, shape: list[int]) -> dict[str, Any]:
    """Return the geometry, the properties of the active cells, the faults and the keywords."""
    import opm.io.deck  # noqa: F401  (it gives the items "defaulted" and "valid")
    from opm.io.parser import ParseContext, Parser, action

    parser = Parser()
    own = _declare_own_arrays(parser, path.parent, math.prod(shape))
    lenient = ("PARSE_RANDOM_SLASH", "PARSE_MISSING_DIMS_KEYWORD")
    deck = parser.parse(str(path), ParseContext([(fault, action.ignore) for fault in lenient]))
    units = _UNITS[deck.active_unit_system().name.upper()[:3]]
    keywords = [keyword.name for keyword in deck]
    targets = [_target(k, record) for k in deck if k.name in OPERATIONS for record in k]

    arrays, kept = _share_out(parser, deck, shape, units)
    properties = _properties(parser, deck, kept, shape, units)
    for name in PROPERTIES:
        if name in properties:
            arrays[name] = properties.get_double_array(name)
        elif name in keywords + targets:
            raise RefusalError(f"it gives {name} for only some of the active cells.")
    arrays["active"] = properties.get_int_array("FIPNUM") - 1

    if "PINCH" in keywords:
        thickness, gaps, widest, *options = deck["PINCH"][0]
        arrays["pinch_lengths"] = [thickness.get_SI(0), widest.get_SI(0)]
        arrays["pinch_options"] = [item.get_str(0).upper() for item in (gaps, *options)]
        if "ALL" in arrays["pinch_options"]:
            everywhere = _properties(parser, deck, kept, shape, units, all_active=True)
            for name in ("PERMX", "PERMZ", "MULTZ"):
                if name in everywhere:
                    arrays[f"all {name}"] = everywhere.get_double_array(name)
    for keyword in deck:
        if keyword.name in ("MINPV", "MINPORV"):
            arrays["MINPV"] = keyword[0][0].get_SI(0)
        elif keyword.name == "GRIDUNIT":
            arrays["grid_unit"] = keyword[0][0].get_str(0)
        elif keyword.name in own and len(keyword[0][0]) == math.prod(shape):
            arrays[f"own {own[keyword.name]}"] = keyword.get_raw_array()
    return (
        arrays
        | _faults(deck, shape)
        | {
            "shape": shape,
            "keywords": [name for name in keywords if name not in own] + targets,
            "own": np.array(list(own.values()), dtype=str),
            "units": units,
        }
    )


def _declare_own_arrays(parser: Any, folder: Path, count: int) -> dict[str, str]:
    """Rename the arrays that OPM does not know. Return the modeller's name for each new one."""
    own: dict[str, str] = {}

    def known(name: str) -> bool:
        try:
            parser.parse_string(f"{name}\n1 /\n")
        except Exception as error:
            return "Unknown keyword" not in str(error) and name.rstrip("-").isalnum()
        return len(name) <= 8  # OPM would take a longer name for its first eight letters

    def rename(match: re.Match[bytes]) -> bytes:
        name, values = match[1].decode(errors="replace"), match[2]
        # A name with one or two numbers on the next line is a record, as of MULTFLT.
        if (b"*" not in values and len(values.split(None, 3)) < min(count, 3)) or known(name):
            return match[0]
        alias = f"OWN{len(own)}"
        own[alias] = name
        parser.add_keyword(
            f'{{"name": "{alias}", "sections": ["GRID"], "data": {{"value_type": "DOUBLE"}}}}'
        )
        return alias.encode()

    for part in sorted(folder.glob("*.inc")):
        before = len(own)
        text = _ARRAY.sub(rename, part.read_bytes())
        if len(own) > before:
            part.write_bytes(text)
    return own


def _target(keyword: Any, record: Any) -> str:
    return record[1 if keyword.name.startswith("COPY") else 0].get_str(0).upper()


def _box(items: list[Any], shape: list[int], default: list[int]) -> list[int]:
    """Return I1, I2, J1, J2, K1, K2. Bounds that are left out of a box are those of the grid."""
    if all(item.defaulted for item in items):
        return default
    box = [
        (1, shape[n // 2])[n % 2] if item.defaulted else item.get_int(0)
        for n, item in enumerate(items)
    ]
    if not all(1 <= box[2 * n] <= box[2 * n + 1] <= shape[n] for n in range(3)):
        raise RefusalError(f"its box {' '.join(map(str, box))} is not within the grid of {shape}.")
    return box


def _slices(box: list[int]) -> tuple[slice, ...]:
    return tuple(slice(box[n] - 1, box[n + 1]) for n in (4, 2, 0))


def _share_out(
    parser: Any, deck: Any, shape: list[int], units: str
) -> tuple[dict[str, Any], list[Any]]:
    """Work out the geometry, with NaN where it is not given. Return it and the rock's keywords."""
    arrays: dict[str, Any] = {}
    kept = []
    operands = {
        item.get_str(0).upper()
        for keyword in deck
        if keyword.name in OPERATIONS
        for record in keyword
        for item in record
        if item.is_string() and item.valid
    }
    wanted = {*PROPERTIES, *SELECTIONS, *operands, *OPERATIONS, "BOX", "ENDBOX", "EDIT"}
    box = whole = [bound for size in shape for bound in (1, size)]

    def values(name: str) -> np.ndarray:
        return arrays.setdefault(name, np.full(shape[::-1], np.nan))

    def operate(keyword: Any) -> Iterator[str]:
        """Carry out the records on the geometry, and yield the others with their boxes."""
        here = box
        for record in keyword:
            first, second, *bounds = record
            here, name = _box(bounds, shape, here), _target(keyword, record)
            operand = second.get_str(0) if keyword.name == "COPY" else second.get_raw(0)
            if name in BY_CELL:
                unit = parser.parse_string(f"{units}\n{name}\n1 /\n")[name].get_SI_array()[0]
                old = values(name)[_slices(here)]
                if keyword.name == "COPY":
                    old[...] = values(first.get_str(0).upper())[_slices(here)]
                elif keyword.name == "EQUALS":
                    old[...] = operand * unit
                elif keyword.name == "MULTIPLY":
                    old *= operand
                else:
                    combine = {"ADD": np.add, "MINVALUE": np.maximum, "MAXVALUE": np.minimum}
                    old[...] = combine[keyword.name](old, operand * unit)
            elif name not in DERIVED:
                yield f"{first.get_str(0)} {operand} {' '.join(map(str, here))} /\n"

    for keyword in deck:
        name = keyword.name
        if name in ("BOX", "ENDBOX", "EDIT"):
            box = _box(list(keyword[0]), shape, whole) if name == "BOX" else whole
        if name in WHOLE:
            arrays[name] = keyword.get_SI_array()
        elif name in BY_CELL:
            given, part = keyword.get_SI_array(), values(name)[_slices(box)]
            if not 0 < given.size <= part.size or given.size % part[0].size:
                raise RefusalError(
                    f"its {name} has {given.size:,} values, not whole layers of {part[0].size:,} "
                    f"cells, of which there are {len(part)}."
                )
            part[: given.size // part[0].size] = given.reshape(-1, *part.shape[1:])
        elif name in ON_BOXES and {_target(keyword, r) for r in keyword} & {*BY_CELL, *DERIVED}:
            kept.append(parser.parse_string(f"{units}\n{name}\n{''.join(operate(keyword))}/\n")[1])
        elif name in wanted and name not in DERIVED:
            kept.append(keyword)
    return arrays, kept


def _properties(
    parser: Any, deck: Any, kept: list[Any], shape: list[int], units: str, all_active: bool = False
) -> Any:
    from opm.io.ecl_state import EclipseState

    nx, ny, nz = shape
    count = nx * ny * nz
    options = str(deck["GRIDOPTS"]) if "GRIDOPTS" in deck else ""
    rock = parser.parse_string(
        f"RUNSPEC\nDIMENS\n{nx} {ny} {nz} /\n{units}\n{options}\nGRID\n"
        f"DXV\n{nx}*1 /\nDYV\n{ny}*1 /\nDZV\n{nz}*1 /\nDEPTHZ\n{(nx + 1) * (ny + 1)}*0 /\n"
    )
    names = [keyword.name for keyword in kept]
    edit = names.index("EDIT") if "EDIT" in names else len(kept)
    ones = "".join(f"{name}\n{count}*1 /\n" for name in ("ACTNUM", "PORO", "NTG", "MULTPV"))
    # OPM returns the active cells' values without saying which cells they are, so number them.
    numbers = " ".join(map(str, range(1, count + 1)))
    for keywords in (
        kept[:edit],
        parser.parse_string("ENDBOX\n" + ones * all_active),
        kept[edit:],
        parser.parse_string(f"ENDBOX\nREGIONS\nFIPNUM\n{numbers} /\n"),
    ):
        for keyword in keywords:
            rock.add(keyword)
    return EclipseState(rock).field_props()


def _faults(deck: Any, shape: list[int]) -> dict[str, Any]:
    """Return the records of FAULTS, and those of MULTFLT with whether each is in EDIT."""
    whole = [bound for size in shape for bound in (1, size)]
    faces, boxes, patterns, factors, edited = [], [], [], [], False
    for keyword in deck:
        edited |= keyword.name == "EDIT"
        for record in keyword if keyword.name == "FAULTS" else ():
            name, *bounds, face = record
            faces.append((name.get_str(0), face.get_str(0).upper()))
            boxes.append(_box(bounds, shape, whole))
        for record in keyword if keyword.name == "MULTFLT" else ():
            patterns.append(record[0].get_str(0))
            factors.append((record[1].get_raw(0), edited))
    return {
        "fault_faces": np.array(faces, dtype=str),
        "fault_boxes": boxes,
        "fault_patterns": np.array(patterns, dtype=str),
        "fault_factors": factors,
    }


if __name__ == "__main__":
    try:
        result = load(Path(sys.argv[1]), [int(size) for size in sys.argv[3:]])
    except RefusalError as error:
        result = {"error": str(error)}
    except Exception as error:
        exhausted = isinstance(error, MemoryError) or "bad_alloc" in str(error)
        cause = "it needs more memory than there is." if exhausted else f"OPM refuses it: {error}"
        result = {"error": cause}
    np.savez(sys.argv[2], **result)
