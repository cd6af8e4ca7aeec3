"""Parse a deck's grid with OPM, and save its arrays in SI: load_deck.py INPUT OUTPUT MOST_CELLS."""

import math
import sys
from typing import Any

import numpy as np

GEOMETRY = ("DX", "DY", "DZ", "DXV", "DYV", "DZV", "TOPS", "DEPTHZ", "COORD", "ZCORN")
PROPERTIES = ("PERMX", "PERMY", "PERMZ", "PORO", "NTG")
OPERATIONS = ("EQUALS", "COPY", "ADD", "MULTIPLY", "OPERATE", "OPERATER", "EQUALREG", "COPYREG")


def load(path: str, most_cells: int) -> dict[str, Any]:
    """Return the geometry keywords as they stand, and the properties of the active cells."""
    from opm.io.ecl_state import EclipseState
    from opm.io.parser import ParseContext, Parser, action

    context = ParseContext([("PARSE_RANDOM_SLASH", action.ignore)])
    deck = Parser().parse(path, context)
    keywords = [keyword.name for keyword in deck]
    sizes = next((deck[name] for name in ("SPECGRID", "DIMENS") if name in keywords), None)
    if sizes is None:
        return {"error": "it has neither DIMENS nor SPECGRID, so it is no Eclipse grid."}
    shape = [sizes[0][axis].get_int(0) for axis in range(3)]
    count = math.prod(shape)
    if min(shape) < 1 or count > most_cells:
        return {"error": f"it claims {shape} cells, and the limit is {most_cells:,} in all."}

    # OPM returns the active cells' values without saying which cells they are, so number them.
    numbers = " ".join(map(str, range(1, count + 1)))
    for keyword in Parser().parse_string(f"ENDBOX\nREGIONS\nFIPNUM\n{numbers} /\n"):
        deck.add(keyword)
    properties = EclipseState(deck).field_props()

    arrays = {name: deck[name].get_SI_array() for name in GEOMETRY if name in keywords}
    arrays |= {name: properties.get_double_array(name) for name in PROPERTIES if name in properties}
    targets = [
        record[1 if keyword.name.startswith("COPY") else 0].get_str(0).upper()
        for keyword in deck
        if keyword.name in OPERATIONS
        for record in keyword
    ]
    for name in PROPERTIES:
        if name not in arrays and name in keywords + targets:
            return {"error": f"it gives {name} for only some of the active cells."}
    if "GRIDUNIT" in keywords:
        arrays["grid_unit"] = deck["GRIDUNIT"][0][0].get_str(0)
    return arrays | {
        "shape": shape,
        "active": properties.get_int_array("FIPNUM") - 1,
        "keywords": keywords + targets,
        "units": deck.active_unit_system().name,
    }


if __name__ == "__main__":
    try:
        result = load(sys.argv[1], int(sys.argv[3]))
    except Exception as error:
        result = {"error": f"OPM refuses it: {error}"}
    np.savez(sys.argv[2], **result)
