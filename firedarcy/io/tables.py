"""CSV tables in which text stays text and numbers keep every digit."""

import csv
import io
import os
from collections.abc import Iterable, Sequence

import numpy as np

from firedarcy.support.atomic import atomic_path

_FORMULA_STARTS = ("=", "+", "-", "@")


def write_table(
    path: str | os.PathLike[str], header: Sequence[str], rows: Iterable[Sequence[object]]
) -> None:
    """Write a CSV file atomically. Call this on one rank.

    ``None`` is an empty field. Text that a spreadsheet would run as a formula gets a leading
    apostrophe. The file is UTF-8, with the byte-order mark that Excel needs if it is not ASCII.
    """
    buffer = io.StringIO()
    csv.writer(buffer).writerows([_field(value) for value in row] for row in (header, *rows))
    text = buffer.getvalue()
    with atomic_path(path) as scratch:
        scratch.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig"))


def _field(value: object) -> object:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, str) and value.lstrip().startswith(_FORMULA_STARTS):
        return "'" + value
    return value
