"""The permeability of the SPE10 study: the real field from a file, or a synthetic stand-in.

The real field is model 2 of the tenth SPE comparative solution project (Christie and Blunt, 2001).
Fields are in millidarcy, indexed [layer from the top, y, x].
"""

import codecs
import math
import zipfile
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter

MODEL_2 = (85, 220, 60)
UPPER_NESS = (50, 220, 60)

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_upper_ness(path: Path) -> np.ndarray:
    """Return the horizontal permeability of the lowest 50 layers.

    The file is SPE's ``spe_perm.dat``, or an ``.npz`` whose array ``kx`` holds those layers or all.
    """
    with open(path, "rb") as file:
        zipped = file.read(2) == b"PK"
    field = _read_archive(path) if zipped else read_spe_perm(path)[0]
    return field[-UPPER_NESS[0] :]


def read_spe_perm(path: Path, shape: tuple[int, int, int] = MODEL_2) -> np.ndarray:
    """Return kx, ky and kz from a file of numbers between blanks, in which x runs fastest."""
    raw = Path(path).read_bytes()
    # Ctrl-Z ends the text files of old DOS programs.
    text = raw.decode(_encoding(raw), errors="replace").rstrip().removesuffix("\x1a")
    values = []
    for number, line in enumerate(text.splitlines(), start=1):
        for word in line.split():
            try:
                value = float(word.lower().replace("d", "e"))  # Fortran writes 1.5D+02
            except ValueError:
                value = math.nan
            if not 0 < value < math.inf:
                raise ValueError(
                    f"{path}, line {number}: {word[:30]!r} is not a permeability. The file must "
                    "hold only positive numbers, with decimal points and blanks between them."
                )
            values.append(value)
    if len(values) != 3 * math.prod(shape):
        raise ValueError(
            f"{path} holds {len(values):,} numbers, but spe_perm.dat has {3 * math.prod(shape):,}: "
            f"kx, ky and kz for {shape[2]} x {shape[1]} x {shape[0]} cells."
        )
    return np.reshape(values, (3, *shape))


def _encoding(raw: bytes) -> str:
    marked = [name for mark, name in _MARKS.items() if raw.startswith(mark)]
    # Without a mark, UTF-16 shows in the zero byte of the first character.
    unmarked = {0: "utf-16-be", 1: "utf-16-le"}.get(raw.find(b"\0", 0, 2), "utf-8-sig")
    return marked[0] if marked else unmarked


def _read_archive(path: Path) -> np.ndarray:
    try:
        with np.load(path) as archive:
            field = archive["kx"].astype(float)
    except (KeyError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(
            f"{path} is an archive without a readable array kx ({error}). "
            "If it holds spe_perm.dat, unpack that first."
        ) from None
    if field.shape not in (UPPER_NESS, MODEL_2):
        raise ValueError(f"{path}: kx has shape {field.shape}, not {UPPER_NESS} or {MODEL_2}.")
    if not (np.isfinite(field) & (field > 0)).all():
        raise ValueError(f"{path}: kx must be positive and finite everywhere.")
    return field


def synthetic_channels(seed: int = 10) -> np.ndarray:
    """Return sand channels that wind along y through mudstone, on the grid of the real field."""
    random = np.random.default_rng(seed)
    layer, y, x = np.ogrid[: UPPER_NESS[0], : UPPER_NESS[1], : UPPER_NESS[2]]
    sand = np.zeros(UPPER_NESS, bool)
    for _ in range(90):
        depth, centre = random.uniform(0, UPPER_NESS[0]), random.uniform(0, UPPER_NESS[2])
        swing, length, phase = random.uniform((3, 60, 0), (10, 160, 2 * np.pi))
        course = centre + swing * np.sin(2 * np.pi * y / length + phase)
        sand |= ((x - course) / 3.5) ** 2 + ((layer - depth) / 2) ** 2 < 1
    noise = gaussian_filter(random.standard_normal(UPPER_NESS), (1, 4, 2))
    noise /= noise.std()
    return 10 ** np.where(sand, 2.6 + 0.4 * noise, -0.8 + 0.6 * noise)
