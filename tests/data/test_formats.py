"""Training images in the formats that need an extra, as their own libraries write them."""

import mrcfile
import numpy as np
import pydicom
import pytest
import zarr
from astropy.io import fits

from tv_param.data import load_images

VOLUME = np.random.default_rng(0).integers(0, 2**16, (5, 16, 24), np.uint16)


def save_dicom(path, values):
    dataset = pydicom.Dataset()
    dataset.SOPClassUID = pydicom.uid.CTImageStorage
    dataset.set_pixel_data(values, "MONOCHROME2", 16)
    dataset.save_as(path, enforce_file_format=True)


def save_zarr(path, values):
    group = zarr.open_group(path, mode="w", zarr_format=2)
    group.create_array("0", data=values)
    group.attrs["multiscales"] = [{"axes": list("zyx"), "datasets": [{"path": "0"}]}]


@pytest.mark.parametrize("save", [fits.writeto, mrcfile.write, save_dicom, save_zarr])
def test_a_stack_gives_images_or_a_volume(save, tmp_path):
    save(tmp_path / "stack", VOLUME)
    np.testing.assert_allclose(np.concatenate(list(load_images(tmp_path))), VOLUME / 65535, 1e-6)
    (volume,) = load_images(tmp_path / "stack", volumes=True)
    np.testing.assert_allclose(volume[0], VOLUME / 65535, 1e-6)


def test_single_slices_are_named_as_no_volume(tmp_path):
    save_dicom(tmp_path / "a.dcm", VOLUME[0])
    with pytest.raises(ValueError, match=r"a\.dcm: it holds no stack"):
        load_images(tmp_path, volumes=True)
