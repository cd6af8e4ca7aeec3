"""The geometries of a map, from Shapely, GeoPandas or a file, with their names and their system."""

import json
import logging
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from firedarcy.io.maps.systems import require_one_system
from firedarcy.support.errors import InvalidFileError, InvalidProblemError
from firedarcy.support.reading import check_file, reading

logger = logging.getLogger(__name__)

MOST_FEATURES = 100_000
_KINDS = ("points", "lines", "polygons")


@dataclass(frozen=True)
class Layer:
    """The geometries that one name stands for.

    Attributes:
        label: What a message calls it.
        features: Shapely geometries.
        crs: A ``pyproj.CRS``, or None if it is not known.
    """

    label: str
    features: np.ndarray
    crs: Any

    def parts(self, *dimensions: int) -> np.ndarray:
        """The single points, lines and valid polygons in plan, which must be of these kinds."""
        parts = single_parts(shapely.force_2d(self.features))
        if not len(parts):
            raise InvalidProblemError(f"There is no geometry in {self.label}.")
        if not np.isfinite(shapely.get_coordinates(parts)).all():
            raise InvalidProblemError(f"Some coordinates of {self.label} are not finite.")
        found = shapely.get_dimensions(parts)
        if others := set(found.tolist()) - set(dimensions):
            raise InvalidProblemError(
                f"There are {_KINDS[min(others)]} in {self.label}, where only "
                f"{' or '.join(_KINDS[d] for d in dimensions)} can be. Shapely's buffer makes "
                "a polygon round a point or a line, and polygonize fills closed lines."
            )
        invalid = (found == 2) & ~shapely.is_valid(parts)
        if not invalid.any():
            return parts
        reason = shapely.is_valid_reason(parts[invalid][0])
        repaired = single_parts(shapely.make_valid(parts[invalid]))
        parts = np.concatenate([parts[~invalid], repaired[shapely.get_dimensions(repaired) == 2]])
        if not len(parts):
            raise InvalidProblemError(f"There is no area in {self.label}: {reason}.")
        logger.warning("A polygon of %s is not valid (%s), and was repaired.", self.label, reason)
        return parts


def single_parts(geometries: Any) -> np.ndarray:
    """The points, lines and polygons within any nesting of collections."""
    parts = shapely.get_parts(geometries)
    while (shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT).any():
        parts = shapely.get_parts(parts)
    return parts[~shapely.is_empty(parts)]


def read_layer(source: Any, label: str, from_coordinates: Any) -> Layer:
    """The whole of a source. ``from_coordinates`` makes a geometry of plain numbers."""
    if isinstance(source, str | os.PathLike):
        source, label = _read_file(Path(source)), f"{label} ({source})"
    if hasattr(source, "crs"):
        return _checked(Layer(label, np.array(source.geometry.values, object), source.crs))
    try:
        if hasattr(source, "__geo_interface__"):
            source = [source]
        if all(hasattr(item, "__geo_interface__") for item in source):
            features = [
                item if isinstance(item, shapely.Geometry) else shapely.geometry.shape(item)
                for item in source
            ]
        else:
            features = [from_coordinates(np.asarray(source, float))]
    except Exception as error:
        raise InvalidProblemError(
            f"Expected Shapely geometries, a GeoDataFrame, a path or coordinates for {label}, not "
            f"{source!r:.80} ({error})."
        ) from None
    return Layer(label, np.array(features, object), None)


def named_layers(sources: Any, kind: str, from_coordinates: Any) -> dict[str, Layer]:
    """The layers of a mapping, or those into which a table's column of names divides it."""
    if sources is None:
        return {}
    origin = ""
    if isinstance(sources, str | os.PathLike):
        path, origin = Path(sources), f" of {sources}"
        table = _read_file(path)
        sources = table if _name_columns(table) else {path.stem: table}
    if hasattr(sources, "columns"):
        sources = _by_name(sources, f"the {kind}s{origin}")
    if not isinstance(sources, Mapping):
        raise InvalidProblemError(
            f"The {kind}s need names. Give a dictionary from each name to its geometry, or a "
            f"GeoDataFrame or file with a column of names, not {sources!r:.80}."
        )
    for name in sources:
        if not isinstance(name, str) or not name:
            raise InvalidProblemError(f"The name of a {kind} must be some text, not {name!r}.")
    return {
        name: read_layer(source, f"the {kind} {name!r}{origin}", from_coordinates)
        for name, source in sources.items()
    }


def common_system(layers: list[Layer], box: np.ndarray) -> str:
    """The system of all layers that state one, as well-known text; empty if none does."""
    known = [layer for layer in layers if layer.crs is not None and layer.crs.is_projected]
    if not known:
        return ""
    first = known[0]
    for layer in known[1:]:
        require_one_system({first.label: first.crs, layer.label: layer.crs}, box)
    if "Pseudo" in first.crs.name or "Web_Mercator" in first.crs.name:
        logger.warning(
            "The system of %s is %s, which stretches lengths by 1 / cos(latitude), and areas by "
            "the square of that. Use to_crs(frame.estimate_utm_crs()).",
            *(first.label, first.crs.name),
        )
    return first.crs.to_wkt()


def could_be_degrees(geometries: Any) -> bool:
    """Whether all coordinates are in the range of longitudes and latitudes."""
    return bool((np.abs(shapely.get_coordinates(geometries)) <= [360, 90]).all())


def _checked(layer: Layer) -> Layer:
    # GeoJSON that states no system counts as degrees, whatever its numbers.
    if layer.crs is not None and layer.crs.is_geographic and could_be_degrees(layer.features):
        raise InvalidProblemError(
            f"The coordinates of {layer.label} are degrees of longitude and latitude "
            f"({layer.crs.name}), and a mesh needs lengths. Project it, as by "
            "frame.to_crs(frame.estimate_utm_crs()). If they are lengths already, use "
            "frame.set_crs(None, allow_override=True)."
        )
    return layer


def _name_columns(table: Any) -> list[str]:
    found = [column for column in table.columns if str(column).lower().endswith("name")]
    return [column for column in found if column.lower() == "name"] or found


def _by_name(table: Any, label: str) -> dict[str, Any]:
    if len(named := _name_columns(table)) != 1:
        columns = [column for column in table.columns if column != table.geometry.name]
        raise InvalidProblemError(
            f"There is no one column of names in {label}, whose columns are {columns}. Give a "
            "dictionary from names to geometries, such as dict(list(frame.groupby(column)))."
        )
    missing = table[named[0]].isna().to_numpy()
    names = table[named[0]].astype(str).str.strip().str.normalize("NFC")
    if (missing := missing | (names == "").to_numpy()).any():
        raise InvalidProblemError(
            f"Row {missing.argmax() + 1} of {label} has nothing in the column {named[0]!r}. Give "
            "it a name, or leave it out."
        )
    return dict(list(table.groupby(names.to_numpy(), sort=False)))


def _read_file(path: Path) -> Any:
    import geopandas
    import pyogrio

    with reading(path):
        check_file(path)
        if not path.stat().st_size:
            raise InvalidFileError("it is empty.")
        names = [name for name, shape in pyogrio.list_layers(path) if shape is not None]
        if not names:
            raise InvalidFileError("it has no layer with geometries.")
        if len(names) > 1:
            raise InvalidFileError(
                f"it has the layers {names}. Choose one with geopandas.read_file(path, layer=...)."
            )
        info = pyogrio.read_info(path, layer=names[0])
        listed = info["features"]
        if listed > MOST_FEATURES:
            raise InvalidFileError(
                f"it has {listed:,} features, and the limit is {MOST_FEATURES:,}. Read a part with "
                "geopandas.read_file(path, bbox=...)."
            )
        table = geopandas.read_file(path, layer=names[0], engine="pyogrio")
        if info["driver"] == "GeoJSON" and len(table) < (written := _count_features(path)):
            raise InvalidFileError(
                f'only {len(table)} of its {written} features are valid, with "type": "Feature".'
            )
        # GDAL gives no geometry, and no error, for the records that a shapefile has lost.
        if (missing := table.geometry.isna().to_numpy()).any():
            raise InvalidFileError(
                f"{missing.sum()} of its {len(table)} features have no geometry, such as number "
                f"{missing.argmax() + 1}: it may be damaged or cut short. To do without them, pass "
                "geopandas.read_file(path).dropna(subset='geometry')."
            )
        return table


def _count_features(path: Path) -> int:
    """The length of a GeoJSON file's list, of which GDAL drops what it does not know."""
    try:
        return len(json.loads(path.read_bytes())["features"])
    except (ValueError, LookupError, TypeError):
        return 0
