"""The tree of an XDMF file, with what it includes, and the arrays of its data items."""

import math
import re
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from firedarcy.support.errors import InvalidFileError
from firedarcy.support.reading import Allowance, check_count, check_file, load_bytes, narrow_xml

_KINDS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}
_MOST_NODES = 27  # of an element, so that a flat array may have as many entries for each
_DEEPEST = 16  # references or includes that lead to further ones


def setting(element: Element, *keys: str, default: str = "") -> str:
    """Return the first of these XML attributes that has a value, in lower case."""
    return next((element.attrib[key] for key in keys if element.get(key)), default).strip().lower()


class Document:
    """An XDMF file, and the files beside it that it names."""

    def __init__(self, path: Path, content: bytes) -> None:
        self.path, self.allowance = path, Allowance(path)
        self.root = _parse(content)
        self._roots = {"": self.root}
        #: The includes that point at nothing that can be found.
        self.unresolved: list[str] = []

    def children(self, parent: Element, depth: int = 0) -> list[Element]:
        """Return an element's children, with each xi:include replaced by what it points at."""
        _check_depth(depth)
        found = []
        for child in parent:
            if child.tag.rpartition("}")[2] != "include":
                found.append(child)
            elif child.get("href") or child.get("xpointer"):
                found += self.children(self._included(child), depth + 1)
        self.allowance.spend(2**10 * len(found) * bool(depth), "includes")
        return found

    def items(self, parent: Element) -> list[Element]:
        """Return the data items of a topology, a geometry or an attribute."""
        return [child for child in self.children(parent) if child.tag == "DataItem"]

    def array(self, item: Element, depth: int = 0) -> np.ndarray:
        """Return the values of a data item."""
        _check_depth(depth)
        if reference := item.get("Reference"):
            address = (item.text or "") if reference == "XML" else reference
            if not (targets := _select(self.root, address.strip())):
                raise InvalidFileError(f"it refers to {address.strip()}, which it does not hold.")
            return self.array(targets[0], depth + 1)
        kind = setting(item, "ItemType", "Type", default="uniform")
        if kind == "hyperslab":
            choice, source = self.items(item)
            slices = _slices(*self.array(choice, depth + 1).reshape(3, -1).astype(int).tolist())
            return self._values(source, slices, depth + 1)
        if kind in ("function", "coordinates", "collection", "tree"):
            raise InvalidFileError(f"it has a data item of type {kind}. Save its values instead.")
        return self._values(item, (), depth)

    def _values(self, item: Element, slices: tuple[slice, ...], depth: int) -> np.ndarray:
        if item.get("Reference"):
            return self.array(item, depth + 1)[slices]
        shape = [int(size) for size in item.get("Dimensions", "").split()]
        form, text = setting(item, "Format", default="xml"), self._text(item)
        kind = setting(item, "NumberType", "DataType", default="float")
        if not slices:
            check_count(max([*shape, math.prod(shape) // _MOST_NODES]), "rows in an array")
        if form in ("hdf", "hdf5", "h5"):
            values = self._dataset(text, slices)
            if slices:
                return values
        elif form == "xml":
            # Text keeps all its digits, though the default precision is single.
            values = np.fromstring(text, float if kind == "float" else np.int64, sep=" ")
        elif form == "binary":
            order = {"big": ">", "little": "<"}.get(setting(item, "Endian"), "=")
            size = 1 if "char" in kind else int(item.get("Precision", 4))
            file, start = self._file(text), int(item.get("Seek", 0))
            values = np.fromfile(file, f"{order}{_KINDS[kind]}{size}", math.prod(shape), "", start)
        else:
            raise InvalidFileError(f"its data must be XML, HDF or Binary, and is {form}.")
        if shape and values.size != math.prod(shape):
            raise InvalidFileError(f"an array of shape {tuple(shape)} has {values.size:,} values.")
        self.allowance.spend(values.nbytes, "arrays")
        return values.reshape(shape or values.shape)[slices]

    def _dataset(self, address: str, slices: tuple[slice, ...]) -> np.ndarray:
        """Read file:path, or the part of it that file:path|start:stride:count:shape chooses."""
        import h5py

        address, _, part = address.partition("|")
        name, _, key = address.rpartition(":")
        file = self._file(name)
        with h5py.File(file, "r") as store:
            if not isinstance(dataset := store.get(key), h5py.Dataset):
                raise InvalidFileError(f"{file} has no dataset {key}.")
            chosen = slices
            if part:
                chosen = _slices(*([int(n) for n in row.split()] for row in part.split(":")[:3]))
            shape = np.broadcast_to(False, dataset.shape)[chosen].shape
            self.allowance.check(8 * math.prod(shape), f"dataset {key} of shape {shape}")
            values = dataset[chosen]
        return values[slices] if part else values

    def _text(self, item: Element) -> str:
        included = [self._file(c.attrib["href"]) for c in item if c.get("parse") == "text"]
        return " ".join([item.text or "", *(load_bytes(f).decode() for f in included)]).strip()

    def _file(self, name: str) -> Path:
        file = (self.path.parent / name.strip()).resolve()
        try:
            check_file(file)
        except InvalidFileError as error:
            raise InvalidFileError(f"it keeps its data in {file}, but {error}") from None
        self.allowance.add_file(file)
        return file

    def _included(self, include: Element) -> Element:
        """Return a stand-in for the parent of what an xi:include points at."""
        name, pointer = include.get("href", ""), include.get("xpointer", "element(/1)").strip()
        if name not in self._roots:
            file = self._file(name)
            if file.parent != self.path.parent.resolve():
                raise InvalidFileError(f"it includes {file}. Put that in the same folder.")
            self._roots[name] = _parse(load_bytes(file))
        root, parent = self._roots[name], Element("included")
        if steps := re.fullmatch(r"element\(/1((?:/\d+)*)\)", pointer):
            parent.extend(found := [root])
            for step in map(int, steps[1].split("/")[1:]):
                parent[:] = found = list(found[0])[step - 1 : step] if found else []
        elif address := re.fullmatch(r"xpointer\((.*)\)", pointer):
            parent.extend(_select(root, address[1]))
        if len(parent) == 0:
            self.unresolved.append(pointer)
        return parent


def _parse(content: bytes) -> Element:
    return ElementTree.fromstring(narrow_xml(content).rstrip(b"\x1a\0").strip())


def _select(root: Element, address: str) -> list[Element]:
    """Follow an absolute XPath, whose last step may be ``*[self::A or self::B]``."""
    top = Element("document")
    top.append(root)
    address, either, choice = address.partition("[self::")
    tags = re.findall(r"self::(\w+)", either + choice)
    try:
        return [found for found in top.findall("." + address) if not tags or found.tag in tags]
    except SyntaxError:
        return []


def _slices(starts: list[int], strides: list[int], counts: list[int]) -> tuple[slice, ...]:
    return tuple(slice(a, a + s * n, s) for a, s, n in zip(starts, strides, counts, strict=True))


def _check_depth(depth: int) -> None:
    if depth > _DEEPEST:
        raise InvalidFileError(f"its references go in a circle, or more than {_DEEPEST} deep.")
