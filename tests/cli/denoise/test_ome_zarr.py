"""OME-Zarr results, as zarr reads them."""

import json
from pathlib import Path

import numcodecs
import numpy as np
import ome_types
import pytest
import zarr
from skimage.measure import block_reduce

from tests import image_files as files
from tv_param import denoise

#: (C, Z, Y, X), with sides that leave a remainder.
CELLS = np.reshape([files.noisy_picture(seed=k, shape=(25, 33)) for k in range(6)], (2, 3, 25, 33))
AXES = [{"name": "c", "type": "channel"}]
AXES += [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]


def save(path, version=3, **options):
    group = zarr.open_group(path, mode="w", zarr_format=version)
    datasets = []
    for level, shape in enumerate([(25, 33), (12, 16), (6, 8)]):
        values = CELLS[..., :: 2**level, :: 2**level][..., : shape[0], : shape[1]]
        group.create_array(f"s{level}", data=values, chunks=(2, 2, 25, 11), **options)
        scale = {"type": "scale", "scale": [1, 1, 2**level / 2, 2**level / 2]}
        datasets.append({"path": f"s{level}", "coordinateTransformations": [scale]})
    ome = {"multiscales": [{"axes": AXES, "datasets": datasets}]}
    group.attrs.update({"ome": ome} if version == 3 else ome)
    return group


@pytest.mark.parametrize(
    ("version", "options"),
    [
        (2, {"chunk_key_encoding": {"name": "v2", "separator": "/"}}),
        (3, {"shards": (2, 2, 25, 22), "dimension_names": list("czyx")}),
    ],
)
def test_the_finest_level_is_denoised_and_the_others_follow(version, options, run):
    before = save("in.zarr", version, **options)
    labels = save("in.zarr/labels/nuclei", version)
    assert run("in.zarr", "out.zarr", "--volume") == 0
    after = zarr.open_group("out.zarr", mode="r")
    expected = denoise(CELLS, axes="QZYX", alpha=0.05, spacing=(2, 1, 1))
    for name in "s0", "s1", "s2":
        np.testing.assert_array_equal(after[name], expected)
        assert after[name].metadata == before[name].metadata
        even = expected[..., : expected.shape[2] // 2 * 2, : expected.shape[3] // 2 * 2]
        expected = block_reduce(even, (1, 1, 2, 2), np.mean).round()
    assert dict(before.attrs).items() < dict(after.attrs).items()
    np.testing.assert_array_equal(zarr.open_array("out.zarr/labels/nuclei/s0"), labels["s0"])


def test_each_image_of_a_plate_gets_floats_and_consolidated_metadata_says_so(run):
    plate = zarr.open_group("in/plate.zarr", mode="w", zarr_format=2)
    for well in "12":
        plate.require_group(f"A/{well}")
        save(f"in/plate.zarr/A/{well}/0", 2)
    zarr.consolidate_metadata("in/plate.zarr")
    assert run("in", "out", "--float") == 0
    result = zarr.open_consolidated("out/plate.zarr")["A/2/0/s0"]
    expected = denoise(CELLS, axes="QTYX", alpha=0.05, dtype=np.float32)
    np.testing.assert_allclose(result[...], expected, atol=1e-3, strict=True)


def test_a_level_lies_where_its_scale_says(run):
    """ome-zarr-py stretches a level over the remainder, and says so in the scale."""
    group, datasets = zarr.open_group("in.zarr", mode="w"), []
    for rows in 51, 25, 12:
        centres = (np.arange(rows) + 0.5) * 51 / rows
        group.create_array(str(rows), data=np.outer(centres, np.ones(8)))
        scale = {"type": "scale", "scale": [51 / rows, 1]}
        datasets.append({"path": str(rows), "coordinateTransformations": [scale]})
    group.attrs["ome"] = {"multiscales": [{"axes": AXES[2:], "datasets": datasets}]}
    assert run("in.zarr", "out.zarr", "--alpha", "0") == 0
    np.testing.assert_allclose(zarr.open_array("out.zarr/12"), group["12"], atol=0.2)


def test_version_0_6_has_its_axes_in_a_coordinate_system(run):
    """As ngff-zarr writes it."""
    group = save("in.zarr")
    (image,) = group.attrs["ome"]["multiscales"]
    image["coordinateSystems"] = [{"name": "intrinsic", "axes": image.pop("axes")}]
    for level in image["datasets"]:
        ends = {"input": {"path": level["path"]}, "output": {"name": "intrinsic"}}
        steps = [
            *level["coordinateTransformations"],
            {"type": "translation", "translation": [0] * 4},
        ]
        level["coordinateTransformations"] = [ends | {"type": "sequence", "transformations": steps}]
    group.attrs["ome"] = {"version": "0.6", "multiscales": [image]}
    assert run("in.zarr", "out.zarr", "--volume") == 0
    expected = denoise(CELLS, axes="QZYX", alpha=0.05, spacing=(2, 1, 1))
    np.testing.assert_array_equal(zarr.open_array("out.zarr/s0"), expected)


def test_the_xml_of_a_converted_file_names_the_floats(run):
    zarr.open_group("in.zarr", mode="w")
    save("in.zarr/0")
    xml = files.ome_xml("<MetadataOnly/>", SignificantBits=8)
    files.fill("in.zarr", {"OME/METADATA.ome.xml": xml.encode()})
    assert run("in.zarr", "out.zarr", "--float") == 0
    pixels = ome_types.from_xml(Path("out.zarr/OME/METADATA.ome.xml").read_text()).images[0].pixels
    assert (pixels.type.value, pixels.significant_bits) == ("float", None)


def test_a_tiff_gets_the_axes_and_the_spacing(run):
    save("in.zarr")
    assert run("in.zarr", "out.ome.tif") == 0
    pixels = files.valid_ome("out.ome.tif").images[0].pixels
    assert (pixels.size_c, pixels.physical_size_z, pixels.physical_size_x) == (2, 1, 0.5)


def test_a_folder_is_replaced_only_on_request_and_never_around_an_input(run, capsys):
    save("in.zarr")
    save("out.zarr")
    save("out.zarr/inner")
    old = files.contents(".")
    for cause, *words in [
        ("exists", "in.zarr", "out.zarr"),
        ("lies within a result", "out.zarr/inner", "out.zarr", "--overwrite"),
        ("lies within the input", "in.zarr", "in.zarr/clean.zarr"),
    ]:
        assert run(*words) == 1
        assert cause in capsys.readouterr().err
    assert files.contents(".") == old
    assert run("in.zarr", "out.zarr", "--overwrite") == 0
    assert sorted(path.name for path in Path().iterdir()) == ["in.zarr", "out.zarr"]
    assert files.contents("out.zarr").keys() == files.contents("in.zarr").keys()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"shape": [2, 3, 10**5, 10**5]}, "over the limit"),
        ({"chunks": [1, 1, 10**6, 10**6]}, "over the limit"),
        ({"shape": [2, 3, 5, 5]}, "ever smaller"),
        ({"compressor": numcodecs.Pickle().get_config()}, "pickle"),
        ({"compressor": numcodecs.Zlib().get_config()}, "damaged OME-Zarr"),
    ],
)
def test_a_bad_array_is_refused(change, cause, run, capsys):
    save("in.zarr", 2)
    path = Path("in.zarr/s0/.zarray")
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    assert run("in.zarr", "out.zarr") == 1
    assert cause in capsys.readouterr().err
    assert not Path("out.zarr").exists()
