"""What the formats share: notices of what is left out, marker arrays, and packed records."""

import logging
import re
from collections.abc import Iterable

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from firedarcy.io.meshes.elements import Elements
from firedarcy.io.meshes.markers import listed

logger = logging.getLogger(__name__)

#: Customary names of the marker array, in lower case and without separators, best first.
_MARKER_ARRAYS = (
    *("materialids", "materialid", "materials", "material", "matid", "gmshphysical", "meditref"),
    *("cellentityids", "celltags", "regions", "region", "regionid", "subdomains", "nametoread"),
)
#: What a user must know when periodic links are left out.
NOT_PERIODIC = "The sides that they join are ordinary boundaries, and no flow passes between them."
#: The same for sets of nodes or cells.
NO_MARKERS = "They mark nothing: name_boundary chooses a boundary by its coordinates."


def leave_out(what: str, names: Iterable[str], effect: str = "") -> None:
    """Name the parts of a file that are not read, if there are any."""
    if distinct := list(dict.fromkeys(names)):
        logger.warning(
            "%s", f"The file's {what} are left out: {listed(distinct)}. {effect}".strip()
        )


def mark_by_custom(elements: Elements, *, any_name: bool = False) -> None:
    """Take the markers from the cell array that has a customary name, if there is one.

    With ``any_name``, the only array serves too if it holds integers.
    """
    whole = {
        re.sub(r"[\W_]", "", name.lower()): name
        for name, values in elements.data.items()
        if values.size == len(values) and (values == values.round()).all()
    }
    names = [whole[known] for known in _MARKER_ARRAYS if known in whole]
    if any_name and len(elements.data) == 1:
        names += [name for name in whole.values() if elements.data[name].dtype.kind in "iu"]
    if names:
        logger.info("The markers are taken from the cell array %r.", names[0])
        elements.mark_by_array(names[0])


def record_starts(lengths: np.ndarray) -> np.ndarray:
    """Return where records begin, in a stream that has one after another without an index.

    Args:
        lengths: For each word, the length of the record that would begin there, or 0 if none
            could. The last start that is returned is then that word.
    """
    count = len(lengths)
    following = np.arange(count) + lengths
    linked = (lengths > 0) & (following < count)
    rows = np.concatenate([[0], np.cumsum(linked)])
    links = sparse.csr_array((np.ones(rows[-1]), following[linked], rows), shape=(count, count))
    return breadth_first_order(links, 0, return_predecessors=False).astype(np.int64)


def rows_at(words: np.ndarray, starts: np.ndarray, width: int) -> np.ndarray:
    """Return the ``width`` words from each start."""
    return np.lib.stride_tricks.sliding_window_view(words, width)[starts]
