"""DICOM results, as pydicom reads them."""

from pathlib import Path

import numpy as np
import pydicom
import pytest
import tifffile
from pydicom import Dataset, uid

from tests import image_files as files
from tv_param import denoise

VOLUME = np.stack([files.noisy_picture(seed=seed) for seed in range(6)]) * np.uint16(200)
SERIES = uid.generate_uid()


def image(values, photometric="MONOCHROME2", bits=None, **fields):
    dataset = Dataset()
    dataset.SOPClassUID, dataset.SeriesInstanceUID = uid.CTImageStorage, SERIES
    dataset.ImageType, dataset.PatientName = ["ORIGINAL", "PRIMARY", "AXIAL"], "Doe^Jo"
    dataset.set_pixel_data(values, photometric, bits or 8 * values.itemsize)
    dataset.update(fields)
    return dataset


def save(name, dataset):
    Path(name).parent.mkdir(exist_ok=True)
    dataset.save_as(name, enforce_file_format=True)


def save_slice(name, values, depth, **fields):
    """Sagittal, so that the third coordinate says nothing of the order."""
    place = {"ImageOrientationPatient": [0, 1, 0, 0, 0, 1], "ImagePositionPatient": [depth, 0, 0]}
    save(name, image(values, PixelSpacing=[0.5, 0.5], **place | fields))


def pixels(name):
    return pydicom.dcmread(name).pixel_array


@pytest.mark.parametrize("compressed", [False, True])
def test_a_result_is_a_derived_image(compressed, run):
    before = image(VOLUME[0], RescaleSlope=2, RescaleIntercept=-1024)
    before.add_new("LargestImagePixelValue", "US", int(VOLUME[0].max()))
    if compressed:
        before.compress(uid.RLELossless)
    before.preamble = files.tiff(VOLUME[0])[:128]
    save("in.dcm", before)
    assert run("in.dcm", "out") == 0
    after = pydicom.dcmread("out/in.dcm")
    np.testing.assert_array_equal(after.pixel_array, denoise(VOLUME[0], alpha=0.05), strict=True)
    assert (after.PatientName, after.RescaleIntercept) == ("Doe^Jo", -1024)
    assert after.ImageType == ["DERIVED", "PRIMARY", "AXIAL"]
    assert after.SOPInstanceUID == after.file_meta.MediaStorageSOPInstanceUID
    assert after.SOPInstanceUID != before.SOPInstanceUID
    assert after.SeriesInstanceUID != SERIES
    assert after.SourceImageSequence[0].ReferencedSOPInstanceUID == before.SOPInstanceUID
    assert "--alpha 0.05" in after.DerivationDescription
    assert "LargestImagePixelValue" not in after
    assert not any(after.preamble)


def test_a_deflated_series(run):
    for depth, values in enumerate(VOLUME):
        save_slice(name := f"in/{depth}.dcm", values, depth / 2)
        dataset = pydicom.dcmread(name)
        dataset.file_meta.TransferSyntaxUID = uid.DeflatedExplicitVRLittleEndian
        save(name, dataset)
    assert run("in", "out", "--volume") == 0
    expected = denoise(VOLUME, axes="ZYX", alpha=0.05)
    np.testing.assert_array_equal([pixels(f"out/{k}.dcm") for k in range(6)], expected)


def test_a_series_is_not_written_as_one_file(run, capsys):
    save_slice("in/0.dcm", VOLUME[0], 0)
    assert run("in", "out.nii", "--volume") == 1
    assert "need a folder for output" in capsys.readouterr().err


def test_colour(run):
    colour = files.noisy_picture(3)
    save("in.dcm", image(colour, "RGB"))
    assert run("in.dcm", "out.dcm") == 0
    np.testing.assert_array_equal(pixels("out.dcm"), denoise(colour, channel_axis=-1, alpha=0.05))


@pytest.mark.parametrize("padding", [("SS", -2000), ("US", 2**16 - 2000)])
def test_padding_is_missing_data_and_a_tiff_gets_the_scaled_values(padding, run):
    values = (VOLUME[0] // 2).astype(np.int16)
    values[:5] = -2000
    dataset = image(values, RescaleSlope=2, RescaleIntercept=-1024)
    dataset.add_new("PixelPaddingValue", *padding)
    save("in.dcm", dataset)
    assert run("in.dcm", "out.dcm") == run("in.dcm", "out.tif") == 0
    expected = denoise(values, alpha=0.05, nodata=-2000)
    np.testing.assert_array_equal(pixels("out.dcm"), expected)
    with tifffile.TiffFile("out.tif") as file:
        np.testing.assert_array_equal(file.asarray(), expected * 2.0 - 1024)
        assert file.pages[0].nodata == -5024


def test_a_folder_is_one_series_in_its_order_in_space(run, capsys):
    places = [3, 0, 5, 1, 4, 2]
    for number, place in enumerate(places):
        save_slice(f"in/IM{number}", VOLUME[place], depth=place, InstanceNumber=number)
    save_slice("in/other", VOLUME[0], depth=2.5, SeriesInstanceUID=uid.generate_uid())
    report = Dataset()
    report.SOPClassUID, report.SOPInstanceUID = uid.BasicTextSRStorage, uid.generate_uid()
    report.save_as("in/report", implicit_vr=True, enforce_file_format=True)
    assert run("in", "out", "--volume") == 0
    expected = denoise(VOLUME, axes="ZYX", alpha=0.05, spacing=(2, 1, 1))
    np.testing.assert_array_equal([pixels(f"out/IM{k}") for k in range(6)], expected[places])
    assert (
        capsys.readouterr().err
        == f"tv-param: {Path('in/report')}: passed over, as it is not an image\n"
    )

    whole = files.contents("out")
    Path("out/IM2").unlink()
    assert run("in", "out", "--volume") == 1
    assert files.contents("out") == whole
    results = [pydicom.dcmread(path) for path in Path("out").iterdir()]
    assert len({x.SeriesInstanceUID for x in results}) == 2
    assert len({x.SOPInstanceUID for x in results}) == 7


def test_each_moment_of_a_series_is_a_volume_of_its_own(run):
    for number, values in enumerate(VOLUME):
        save_slice(f"in/{9 - number}.dcm", values, depth=number % 3 / 2, InstanceNumber=number)
    assert run("in", "out", "--volume") == 0
    expected = denoise(VOLUME.reshape(2, 3, 24, 32), axes="TZYX", alpha=0.05)
    found = [pixels(f"out/{9 - number}.dcm") for number in range(6)]
    np.testing.assert_array_equal(found, expected.reshape(VOLUME.shape))


def test_slices_of_different_scalings_are_not_mixed_and_a_gap_is_named(run, capsys):
    for number, depth in enumerate([0, 1, 2, 4]):
        save_slice(f"in/{number}.dcm", VOLUME[number], depth, RescaleSlope=number + 1)
    assert run("in", "out", "--volume") == 0
    np.testing.assert_array_equal(pixels("out/1.dcm"), denoise(VOLUME[1], alpha=0.05))
    said = capsys.readouterr().err
    assert "their scalings differ" in said
    assert "1 to 2 mm apart" in said


def test_an_enhanced_file_gives_its_places_in_groups(run):
    def group(**sequences):
        item = Dataset()
        for name, fields in sequences.items():
            setattr(item, name, [Dataset()])
            item[name][0].update(fields)
        return item

    places = [2, 0, 1, 3, 5, 4]
    dataset = image(VOLUME[places])
    dataset.SharedFunctionalGroupsSequence = [
        group(
            PixelMeasuresSequence={"PixelSpacing": [1, 1]},
            PlaneOrientationSequence={"ImageOrientationPatient": [1, 0, 0, 0, 1, 0]},
        )
    ]
    dataset.PerFrameFunctionalGroupsSequence = [
        group(PlanePositionSequence={"ImagePositionPatient": [0, 0, 3 * x]}) for x in places
    ]
    save("in.dcm", dataset)
    assert run("in.dcm", "out.dcm", "--volume") == 0
    expected = denoise(VOLUME, axes="ZYX", alpha=0.05, spacing=(3, 1, 1))
    np.testing.assert_array_equal(pixels("out.dcm"), expected[places])


def test_what_cannot_be_read_or_written_is_refused(run, capsys, monkeypatch):
    monkeypatch.setattr("tv_param.files.formats.dicom._LONGEST_HEADER", 1 << 16)
    save("whole.dcm", image(VOLUME[0]))
    save("huge.dcm", image(VOLUME[0], Rows=65535, Columns=65535))
    deflated = image(VOLUME[0], PixelData=bytes(1 << 17))
    deflated.file_meta.TransferSyntaxUID = uid.DeflatedExplicitVRLittleEndian
    save("deflated.dcm", deflated)
    whole = Path("whole.dcm").read_bytes()
    files.fill(".", {"short.dcm": whole[:-99], "cut.dcm": whole[:400], "a.npy": files.npy(VOLUME)})
    for cause, name, *flags in [
        ("over the limit", "huge.dcm"),
        ("far more than its image", "deflated.dcm"),
        ("less than expected", "short.dcm"),
        ("damaged", "cut.dcm"),
        ("did not come as DICOM", "a.npy"),
        ("DICOM cannot hold floats", "whole.dcm", "--float"),
    ]:
        assert run(name, "out.dcm", *flags) == 1
        assert cause in capsys.readouterr().err
    assert not Path("out.dcm").exists()
