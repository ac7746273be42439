"""MRC results, as mrcfile reads and validates them."""

import io
import struct
from pathlib import Path

import mrcfile
import numpy as np
import pytest

from tests import image_files as files
from tv_param import denoise

VOLUME = np.stack([files.noisy_picture(seed=seed) for seed in range(5)])


def assert_valid(name):
    said = io.StringIO()
    assert mrcfile.validate(name, said), said.getvalue()


@pytest.mark.parametrize("dtype", ["<f4", ">f4", "<i2", "<u2"])
@pytest.mark.parametrize("ending", ["mrc", "map.gz"])
def test_a_map_is_solved_with_its_spacing_and_keeps_its_header(dtype, ending, run):
    values = (VOLUME / 255 if "f" in dtype else VOLUME * 100.0).astype(dtype)
    with mrcfile.new(f"in.{ending}", values, "gzip" if "gz" in ending else None) as file:
        file.voxel_size, file.header.origin = (1.5, 1.5, 3), (7, 8, 9)
        file.set_extended_header(np.frombuffer(b"X,  Y,  Z".ljust(80), "V1"))
        file.header.exttyp = b"CCP4"
    assert run(f"in.{ending}", f"out.{ending}", "--volume") == 0
    assert_valid(f"out.{ending}")
    with mrcfile.open(f"out.{ending}") as file:
        expected = denoise(values.astype(dtype[1:]), axes="ZYX", alpha=0.05, spacing=(2, 1, 1))
        np.testing.assert_array_equal(file.data, expected)
        assert (file.voxel_size.item(), file.header.origin.item()) == ((1.5, 1.5, 3), (7, 8, 9))
        assert file.extended_header.tobytes().startswith(b"X,  Y,  Z")
        assert file.get_labels()[1].startswith("tv-param")


def test_the_mode_follows_the_floats(run):
    mrcfile.write("in.mrc", VOLUME.astype(np.int16))
    assert run("in.mrc", "out.mrc", "--float", "--alpha", "0") == 0
    assert_valid("out.mrc")
    np.testing.assert_allclose(
        mrcfile.read("out.mrc"), VOLUME.astype(np.float32), 1e-6, strict=True
    )


def test_imods_bytes_are_unsigned(run):
    mrcfile.write("in.mrc", VOLUME.view(np.int8))
    content = bytearray(Path("in.mrc").read_bytes())
    content[152:156] = b"IMOD"
    Path("in.mrc").write_bytes(content)
    assert run("in.mrc", "out.mrc") == 0
    expected = denoise(VOLUME, axes="TYX", alpha=0.05)
    np.testing.assert_array_equal(mrcfile.read("out.mrc").view(np.uint8), expected)


def test_the_spacing_goes_to_ome_and_back_along_the_stored_axes(run):
    with mrcfile.new("in.mrc", VOLUME.astype(np.uint16)) as file:
        file.voxel_size = 1, 2, 3
        file.header.mapc, file.header.mapr, file.header.maps = 3, 1, 2
    assert run("in.mrc", "a.ome.tif", "--alpha", "0") == 0
    pixels = files.valid_ome("a.ome.tif").images[0].pixels
    assert (pixels.physical_size_x, pixels.physical_size_x_unit.value) == (3, "Å")
    assert run("a.ome.tif", "out.mrc", "--alpha", "0") == 0
    assert_valid("out.mrc")
    with mrcfile.open("out.mrc") as file:
        np.testing.assert_array_equal(file.data, VOLUME)
        assert file.voxel_size.item() == (3, 1, 2)


@pytest.mark.parametrize(
    ("offset", "value", "cause"),
    [
        (8, 6, "truncated"),
        (0, 2**30, "over the limit"),
        (4, -1, "damaged"),
        (12, 4, "complex64"),
        (12, 77, "mode"),
    ],
)
def test_a_bad_header_is_refused(offset, value, cause, run, capsys):
    mrcfile.write("in.mrc", VOLUME.astype(np.int16))
    content = bytearray(Path("in.mrc").read_bytes())
    struct.pack_into("=i", content, offset, value)
    Path("in.mrc").write_bytes(content)
    assert run("in.mrc", "out.mrc") == 1
    assert cause in capsys.readouterr().err
