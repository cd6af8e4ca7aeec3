"""Arrays out of a saved solution, refused unless their type, shape and values fit."""

import numpy as np

from firedarcy.support.errors import InvalidFileError


def take(
    arrays: dict[str, np.ndarray],
    name: str,
    kind: str,
    *shapes: tuple[int | None, ...],
    within: tuple[float, float] | None = None,
) -> np.ndarray:
    """Return an array as ``shaped`` does. It must be finite, or ``within`` two limits."""
    array = shaped(arrays, name, kind, *shapes)
    good = np.isfinite(array) if within is None else (within[0] <= array) & (array <= within[1])
    if not good.all():
        raise InvalidFileError(f"it is damaged ({name} holds the value {array[~good][0]}).")
    return array


def shaped(
    arrays: dict[str, np.ndarray], name: str, kind: str, *shapes: tuple[int | None, ...]
) -> np.ndarray:
    """Return an array of this kind of number and one of the shapes, in which None is any length."""
    if name not in arrays:
        raise InvalidFileError(f"it is damaged (it lacks the array {name}).")
    array = arrays[name]
    fits = any(
        all(wanted in (None, length) for wanted, length in zip(shape, array.shape, strict=True))
        for shape in shapes
        if len(shape) == array.ndim
    )
    if array.dtype.kind != kind or not fits:
        raise InvalidFileError(
            f"it is damaged ({name} has type {array.dtype} and shape {array.shape})."
        )
    return array.astype({"f": float, "i": np.intp, "b": bool}[kind], copy=False)
