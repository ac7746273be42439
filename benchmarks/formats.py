"""Whether ``tv-param denoise --alpha 0`` gives other programs the same pixels and metadata.

    python benchmarks/formats.py FOLDER

Every file under the folder goes through the command. Input and result are then read by libpng and
Pillow, by GDAL and ome-types, or by nibabel. The exit status is 1 if any differs.
"""

import argparse
import contextlib
import io
import logging
import tempfile
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import imagecodecs
import nibabel
import numpy as np
import ome_types
import rasterio
from lxml import etree
from measure import print_table
from PIL import Image
from rasterio.enums import ColorInterp, Compression

from tv_param.cli import main as command

Facts = dict[str, Any]
SCHEMA = Path(ome_types.__file__).with_name("ome-2016-06.xsd")


def png_facts(path: Path) -> Facts:
    with Image.open(path) as image:
        image.load()
        facts = {key: value for key, value in image.info.items() if key != "transparency"}
    facts.pop("interlace", None)
    # The block is packed anew, so its entries are compared and not its bytes.
    if facts.pop("exif", None):
        exif = image.getexif()
        facts["exif"] = {key: exif[key] for key in exif if key not in (0x0112, 0x8769, 0x8825)}
        facts["camera"] = exif.get_ifd(0x8769)
    return facts | {"pixels": imagecodecs.png_decode(path.read_bytes())}


def tiff_facts(path: Path) -> Facts:
    with rasterio.open(path) as file:
        pages = file.subdatasets or [path]
        description = file.tags().get("TIFFTAG_IMAGEDESCRIPTION", "")
    facts = ome_facts(description) if description.rstrip().endswith("OME>") else {}
    for number, name in enumerate(pages):
        with rasterio.open(name) as page:
            pixels, colours, tags = page.read(), page.colorinterp, page.tags()
            table = page.colormap(1) if colours[0] == ColorInterp.palette else None
            bands = page.descriptions, page.units, page.scales, page.offsets
            notes = [page.tags(band) for band in page.indexes]
            if table and not (page.crs or description):  # a picture, which is compared by colour
                bands, notes = tuple(3 * values for values in bands), 3 * notes
                colours, table = (ColorInterp.red, ColorInterp.green, ColorInterp.blue), None
                pixels = pillow_colours(path, number)
            elif page.compression == Compression.jpeg and page.count == 3:
                pixels = pillow_colours(path, number)
            tags.pop("TIFFTAG_SOFTWARE", None)
            if "OME>" in description:
                tags.pop("TIFFTAG_IMAGEDESCRIPTION", None)
            # A resolution of 0, or of 1 without a unit, says as little as none.
            resolution = [tags.pop(f"TIFFTAG_{x}", "") for x in ("XRESOLUTION", "YRESOLUTION")]
            unit = tags.pop("TIFFTAG_RESOLUTIONUNIT", "")
            stated = resolution[0] not in ("", "0") and (resolution[0], unit[:1]) != ("1", "1")
            own = {
                "pixels": pixels,
                "mask": page.dataset_mask(),
                "colours": (colours, table),
                "place": (page.crs, page.transform, page.gcps[1], page.rpcs),
                "no-data": page.nodata and np.array(page.nodata, pixels.dtype),
                "bands": bands,
                "tags": [tags, *notes],
                "resolution": (resolution, unit) if stated else None,
            }
        facts |= {f"{key} of page {number + 1}": value for key, value in own.items()}
    return facts


def pillow_colours(path: Path, number: int) -> np.ndarray:
    """GDAL rounds a 16-bit palette, and fills in JPEG's chroma, otherwise than most programs."""
    with Image.open(path) as image:
        image.seek(number)
        return np.array(image.convert("RGB")).transpose(2, 0, 1)


def ome_facts(xml: str) -> Facts:
    """For one file of a series, the sizes and the other files' channels are rightly not kept."""
    root = etree.fromstring(xml.encode(), etree.XMLParser(resolve_entities=False))
    files = {node.get("FileName") for node in root.iterfind(".//{*}UUID")}
    if root.find("{*}BinaryOnly") is not None:
        return {}
    if "2016-06" in root.tag:
        schema = etree.parse(SCHEMA)
        for node in schema.findall("{*}import"):  # It gives a web address, and nothing needs it.
            schema.getroot().remove(node)
        facts: Facts = {"valid OME-XML": etree.XMLSchema(schema).validate(root)}
    else:
        facts = {}
    own = [
        pixels
        for pixels in root.iterfind(".//{*}Pixels")
        if len(files) < 2 or root.get("UUID") in (x.text for x in pixels.iterfind(".//{*}UUID"))
    ]
    for number, pixels in enumerate(own):
        values = dict(pixels.attrib)
        if len(files) > 1:
            values = {key: x for key, x in values.items() if key not in ("SizeZ", "SizeC", "SizeT")}
        else:
            for kind in "Channel", "Plane":
                facts[f"{kind} {number}"] = [dict(x.attrib) for x in pixels.iterfind("{*}" + kind)]
        facts |= {f"{key} {number}": value for key, value in values.items()}
    return facts | {"names no file": True if files else None}


def nifti_facts(path: Path) -> Facts:
    image: Any = nibabel.load(path)
    return {
        "pixels": np.asarray(image.dataobj),
        "affine": image.affine,
        "header": image.header.binaryblock,
        "extensions": [(x.get_code(), x.content) for x in image.header.extensions],
    }


def differences(source: Path, result: Path) -> list[str]:
    readers = {".tif": tiff_facts, ".tiff": tiff_facts, ".nii": nifti_facts, ".gz": nifti_facts}
    before, after = map(readers.get(source.suffix, png_facts), (source, result))
    before.pop("names no file", None)
    found = ["its XML names a file"] if after.get("names no file") else []
    if after.get("valid OME-XML") is False and before.get("valid OME-XML") is not False:
        found.append("invalid OME-XML")
    before.pop("valid OME-XML", None)
    return found + [key for key, value in before.items() if not same(value, after.get(key))]


def same(first: Any, second: Any) -> bool:
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        return first.dtype == second.dtype and np.array_equal(first, second, equal_nan=True)
    return type(first) is type(second) and bool(first == second)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
    logging.getLogger("imagecodecs").setLevel(logging.ERROR)
    counts: Counter[tuple[str, str]] = Counter()
    with tempfile.TemporaryDirectory() as results:
        messages = io.StringIO()
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(messages):
            command(["denoise", str(folder), "-o", results, "--alpha", "0"])
        lines = messages.getvalue().splitlines()
        for source in sorted(path for path in folder.rglob("*") if path.is_file()):
            name = source.relative_to(folder)
            said = [x.split(f"{source}: ", 1)[1] for x in lines if f"{source}: " in x]
            if (result := Path(results, name)).exists():
                found = differences(source, result)
                state = "different" if found else "same"
                said += [f"DIFFERS: {', '.join(found)}"] if found else []
            else:
                state = "refused" if said else "passed over"
            counts[name.parts[0] if name.parent.parts else ".", state] += 1
            for line in said:
                print(f"{name}: {line}")
    states = "same", "different", "refused", "passed over"
    rows = [[part, *(counts[part, x] for x in states)] for part in sorted({x for x, _ in counts})]
    print_table(["Folder", *(state.capitalize() for state in states)], rows)
    return int(any(state == "different" for _, state in counts))


if __name__ == "__main__":
    raise SystemExit(main())
