"""What becomes of each keyword: it is read, known to be harmless, refused, or named in a notice."""

import logging

from firedarcy.io.eclipse.deck import Deck
from firedarcy.io.workers import load_deck as worker
from firedarcy.support.errors import InvalidFileError

logger = logging.getLogger(__name__)

_REFUSED = {
    "RADIAL": "a radial grid",
    "SPIDER": "a radial grid",
    "CARFIN": "local grid refinement",
    "RADFIN": "local grid refinement",
    "RADFIN4": "local grid refinement",
    "DUALPORO": "dual porosity",
    "DUALPERM": "dual porosity",
    "GDFILE": "its grid in a binary file",
}
_READ = """
    RUNSPEC GRID EDIT END DIMENS SPECGRID METRIC FIELD LAB PVT-M GRIDUNIT GRIDOPTS BOX ENDBOX
    INCLUDE PATHS FAULTS MULTFLT MINPV MINPORV PINCH NONNC
"""
#: These change neither the cells, nor the rock, nor which cells are joined.
_HARMLESS = {
    "the sizes of tables": """
        ACTDIMS AQUDIMS EQLDIMS FAULTDIM NNEWTF NSTACK NUMRES PIMTDIMS REGDIMS SMRYDIMS TABDIMS
        TRACERS UDADIMS UDQDIMS UDQPARAM UDTDIMS VFPIDIMS VFPPDIMS WELLDIMS WSEGDIMS MEMORY NETWORK
    """,
    "fluids": """
        OIL WATER GAS DISGAS VAPOIL DISGASW VAPWAT BLACKOIL API BRINE CO2STORE CO2SOL H2STORE COMPS
        DIFFUSE ENDSCALE EQLOPTS FOAM GASWAT MISCIBLE POLYMER SATOPTS SOLVENT TEMP THERMAL
        HEATCR HEATCRT THCONR THCONSF THCROCK THCOIL THCGAS THCWATER
        SWATINIT SWL SWCR SWU SGL SGCR SGU SOWCR SOGCR SWAT SOIL SGAS PRESSURE
    """,
    "the run": "START TITLE NOSIM IMPES IMPLICIT FULLIMP CPR NUPCOL PARALLEL OPTIONS CART NEWTRAN",
    "output": """
        ECHO NOECHO INIT GRIDFILE NOGGF RPTGRID RPTGRIDL RPTINIT RPTRUNSP MESSAGES MESSAGE MSGFILE
        NOWARN WARN UNIFIN UNIFOUT UNIFOUTS MULTIN MULTOUT FMTIN FMTOUT MONITOR NOMONITO NOINSPEC
        NORSSPEC SAVE DEBUG FILEUNIT MAPUNITS GDORIENT COORDSYS
    """,
    "numbers of regions": "SATNUM IMBNUM PVTNUM EQLNUM FIPNUM ROCKNUM ENDNUM MISCNUM",
}
_QUIET = {
    *" ".join([_READ, *_HARMLESS.values()]).split(),
    *worker.PROPERTIES,
    *worker.SELECTIONS,
    *worker.BY_CELL,
    *worker.WHOLE,
    *worker.OPERATIONS,
} - {"MULTPV"}


def check_keywords(deck: Deck) -> None:
    """Refuse a kind of grid that is not read, and name each keyword that is left out."""
    keywords = deck["keywords"].tolist()
    for keyword, feature in _REFUSED.items():
        if keyword in keywords:
            raise InvalidFileError(f"it has {feature} ({keyword}), which is not supported.")
    for keyword in worker.WHOLE:
        if keywords.count(keyword) > 1:
            raise InvalidFileError(f"it gives {keyword} in several parts. Give it as one array.")
    if "MAPAXES" in keywords:
        logger.warning("MAPAXES is ignored: the mesh is in the grid's own coordinates.")

    own = deck["own"].tolist()
    ignored = {*keywords, *(name for name in own if f"own {name}" not in deck)} - {"MAPAXES"}
    if ignored := {name for name in ignored - _QUIET if not name.startswith("FIP")}:
        logger.warning(
            "These keywords may affect the flow but are ignored: %s.", ", ".join(sorted(ignored))
        )
    if arrays := [name for name in own if f"own {name}" in deck]:
        logger.warning(
            "These are no keywords of Eclipse, and become cell arrays of the mesh: %s.",
            ", ".join(arrays),
        )
