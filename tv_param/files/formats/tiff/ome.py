"""OME-XML: the axes and spacing that it gives, and the XML that describes a result.

The XML names the files that hold its planes. None of them is opened, and a result's XML names
none: it describes the planes of its own file and no others.
"""

import math
import uuid
from typing import Any
from xml.dom import minidom
from xml.parsers.expat import ExpatError

import numpy as np

from tv_param.files.page import Page
from tv_param.files.picture import Picture, Stack, in_one_unit, with_loose_pages

_NAMESPACE = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
TYPES = {name: name for name in ("int8", "int16", "int32", "uint8", "uint16", "uint32")}
TYPES |= {"float32": "float", "float64": "double"}

Planes = dict[tuple[int, ...], int]  # the directory at each position


def adopt(picture: Picture, xml: str, name: str, page_of: list[int | None]) -> bytes | None:
    """Give a picture the stacks that the XML describes, and return the XML for a result.

    ``name`` is the file's, and ``page_of`` gives the page that each of its directories became.
    """
    pages = picture.pages
    picture.stacks = with_loose_pages([], len(pages))
    try:
        # Without a document type there are no entities, to expand or to fetch.
        root: Any = None if "<!DOCTYPE" in xml else minidom.parseString(xml).documentElement
    except ExpatError:
        root = None
    if root is None:
        picture.dropped.append("its OME-XML, which is malformed or has a document type")
        return describe(pages, picture.stacks)

    own = _own_identifier(root, name)
    folded, references = bool(_all(root, "ModuloAlongZ")), _all(root, "ImageRef")
    stacks, is_part = [], False
    for pixels in _all(root, "Pixels"):
        planes = _own_planes(pixels, own, page_of, pages)
        if planes:
            is_part |= _shrink(pixels, planes, pages)
            stacks += _stacks(pixels, planes, folded)
            _list_planes(pixels, planes)
        else:
            is_part, image = True, pixels.parentNode
            _remove([image, *(x for x in references if _id(x) == _id(image))])
    if not stacks:
        picture.dropped.append("the metadata of its series, which another file holds")
        return describe(pages, picture.stacks)
    if is_part:
        picture.dropped.append("the OME-XML of planes that are not in this file")
        if regions := _all(root, "ROI"):  # they number the planes as the whole series does
            picture.dropped.append("its regions of interest")
            _remove(regions + _all(root, "ROIRef"))
    listed = [number for stack in stacks for number in stack.index.flat]
    if len(set(listed)) < len(listed):
        raise ValueError("the file is damaged: its OME-XML gives one page to several planes")
    picture.stacks = with_loose_pages(stacks, len(pages))
    return _text(root)


def describe(pages: list[Page], stacks: list[Stack]) -> bytes | None:
    """New XML for pages, or None if OME has no name for their type or axes."""
    root = minidom.Document().createElement("OME")
    root.setAttribute("xmlns", _NAMESPACE)
    for number, stack in enumerate(stacks):
        page = pages[stack.index.flat[0]]
        axes = "".join(name for name in "TCZ" if name not in stack.axes) + stack.axes
        kind = TYPES.get(page.pixels.dtype.name)
        if len(axes) > 3 or kind is None or (index := stack.arranged(axes)) is None:
            return None
        sizes = dict(zip(axes + "YX", index.shape + page.pixels.shape[:2], strict=True))
        values = {f"Size{name}": size for name, size in sizes.items()}
        values["SizeC"] *= _samples(page)
        image = _add(root, "Image", ID=f"Image:{number}")
        order = "XY" + axes[::-1]
        pixels = _add(image, "Pixels", ID=f"Pixels:{number}", DimensionOrder=order, Type=kind)
        _set(pixels, **values)
        for name, step in stack.spacing.items():
            unit = stack.unit or "reference frame"
            _set(pixels, **{f"PhysicalSize{name}": step, f"PhysicalSize{name}Unit": unit})
        for channel in range(sizes["C"]):
            _add(
                pixels, "Channel", ID=f"Channel:{number}:{channel}", SamplesPerPixel=_samples(page)
            )
        _list_planes(pixels, {place: int(k) for place, k in np.ndenumerate(index)})
    return _text(root)


def as_written(xml: bytes, pages: list[Page]) -> bytes:
    """Give XML from ``adopt`` or ``describe`` the type and the directory that each page has now."""
    root = minidom.parseString(xml).documentElement
    # A mask takes the directory after its page.
    directories = np.cumsum([0] + [1 if page.mask is None else 2 for page in pages])
    for entry in _all(root, "TiffData"):
        number, pixels = _number(entry, "IFD", 0), entry.parentNode
        _set(entry, IFD=directories[number])
        dtype = pages[number].pixels.dtype
        if dtype.kind == "f" and dtype.name in TYPES:
            _set(pixels, Type=TYPES[dtype.name])
            if pixels.hasAttribute("SignificantBits"):
                _set(pixels, SignificantBits=8 * dtype.itemsize)
    return _text(root)


def _own_identifier(root: Any, name: str) -> str | None:
    """The UUID by which the XML refers to the file that it is in."""
    files = {_content(node): node.getAttribute("FileName") for node in _all(root, "UUID")}
    if root.getAttribute("UUID") in files:
        return root.getAttribute("UUID")
    named = (key for key, file in files.items() if file == name or len(files) == 1)
    return next(named, None)


def _axes(pixels: Any) -> str:
    axes = pixels.getAttribute("DimensionOrder")[:1:-1]
    if sorted(axes) != ["C", "T", "Z"]:
        raise ValueError("the file is damaged: its OME-XML gives no order of the axes")
    return axes


def _own_planes(
    pixels: Any, own: str | None, page_of: list[int | None], pages: list[Page]
) -> Planes:
    axes, planes = _axes(pixels), {}
    for entry in _all(pixels, "TiffData"):
        if any(_content(node) != own for node in _all(entry, "UUID")):
            continue
        first = _number(entry, "IFD", 0)
        if not 0 <= first < len(page_of):
            raise ValueError("the file is damaged: it lacks pages that its OME-XML lists")
        if (page := page_of[first]) is None:
            continue
        sizes = {name: _number(pixels, f"Size{name}", 1) for name in axes}
        sizes["C"] = max(1, sizes["C"] // _samples(pages[page]))
        shape = tuple(sizes.values())
        start = int(np.ravel_multi_index([_number(entry, f"First{x}", 0) for x in axes], shape))
        count = _number(entry, "PlaneCount", 1 if entry.hasAttribute("IFD") else len(page_of))
        count = min(count, math.prod(shape) - start)
        if first + count > len(page_of):
            raise ValueError("the file is damaged: it lacks pages that its OME-XML lists")
        for step, page in enumerate(page_of[first : first + count]):
            if page is not None:
                planes[tuple(map(int, np.unravel_index(start + step, shape)))] = page
    return planes


def _shrink(pixels: Any, planes: Planes, pages: list[Page]) -> bool:
    """Renumber planes and XML without the positions that are absent, and say if any were."""
    axes, shrunk = _axes(pixels), False
    ranks = [
        {old: new for new, old in enumerate(sorted(set(x)))} for x in zip(*planes, strict=True)
    ]
    for plane in _all(pixels, "Plane"):
        place = [
            rank.get(_number(plane, f"The{x}", 0)) for x, rank in zip(axes, ranks, strict=True)
        ]
        if None in place:
            _remove([plane])
        else:
            _set(plane, **{f"The{name}": new for name, new in zip(axes, place, strict=True)})
    samples = _samples(pages[next(iter(planes.values()))])
    for name, rank in zip(axes, ranks, strict=True):
        size = len(rank) * (samples if name == "C" else 1)
        if size >= _number(pixels, f"Size{name}", 1):
            continue
        shrunk = True
        _set(pixels, **{f"Size{name}": size})
        if name == "C":
            _remove([node for k, node in enumerate(_all(pixels, "Channel")) if k not in rank])
        step, gaps = {"Z": "PhysicalSizeZ", "T": "TimeIncrement"}.get(name), set(np.diff([*rank]))
        if step and pixels.hasAttribute(step) and gaps - {1}:  # a file of every n-th plane
            if len(gaps) == 1:
                _set(pixels, **{step: float(pixels.getAttribute(step)) * int(gaps.pop())})
            else:
                pixels.removeAttribute(step)
    moved = {tuple(map(dict.__getitem__, ranks, place)): page for place, page in planes.items()}
    planes.clear()
    planes.update(moved)
    return shrunk


def _stacks(pixels: Any, planes: Planes, folded: bool) -> list[Stack]:
    """``folded`` says that Z also counts something else, such as angles, and so is no depth."""
    steps = {
        name: (float(text), pixels.getAttribute(f"PhysicalSize{name}Unit") or "µm")
        for name in "XYZ"
        if (text := pixels.getAttribute(f"PhysicalSize{name}"))
    }
    spacing, axes = in_one_unit(steps), _axes(pixels)
    depth = "A" if folded else "Z"
    shape = [max(positions) + 1 for positions in zip(*planes, strict=True)]
    if math.prod(shape) == len(planes):
        index = np.reshape([planes[place] for place in sorted(planes)], shape)
        return [Stack(axes.replace("Z", depth), index, *spacing)]
    # An acquisition that was cut short fills no array, but its runs along depth are whole.
    runs: dict[tuple[int, ...], list[int]] = {}
    for place in sorted(planes):
        others = tuple(at for name, at in zip(axes, place, strict=True) if name != "Z")
        runs.setdefault(others, []).append(planes[place])
    return [Stack(depth, np.array(run), *spacing) for run in runs.values()]


def _list_planes(pixels: Any, planes: Planes) -> None:
    _remove(_all(pixels, "TiffData"))
    later = [x for x in pixels.childNodes if x.localName in ("Plane", "AnnotationRef")]
    for place, page in sorted(planes.items()):
        first = {f"First{name}": at for name, at in zip(_axes(pixels), place, strict=True)}
        _add(pixels, "TiffData", IFD=page, PlaneCount=1, **first)
    for node in later:  # the schema fixes the order
        pixels.appendChild(node)


def _samples(page: Page) -> int:
    return page.pixels.shape[2] + (page.opacity is not None)


def _text(root: Any) -> bytes:
    _set(root, UUID=uuid.uuid4().urn)
    return f'<?xml version="1.0" encoding="UTF-8"?>{root.toxml()}'.encode()


def _all(node: Any, name: str) -> list[Any]:
    return list(node.getElementsByTagNameNS("*", name))


def _id(node: Any) -> str:
    return node.getAttribute("ID")


def _content(node: Any) -> str:
    return "".join(child.nodeValue or "" for child in node.childNodes).strip()


def _number(node: Any, name: str, default: int) -> int:
    return int(node.getAttribute(name) or default)


def _set(node: Any, **values: object) -> None:
    for name, value in values.items():
        node.setAttribute(name, str(value))


def _add(parent: Any, name: str, **values: object) -> Any:
    node = parent.ownerDocument.createElement(f"{parent.prefix}:{name}" if parent.prefix else name)
    _set(node, **values)
    return parent.appendChild(node)


def _remove(nodes: list[Any]) -> None:
    for node in nodes:
        node.parentNode.removeChild(node)
