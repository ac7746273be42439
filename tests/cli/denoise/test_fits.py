"""FITS results, as Astropy reads them."""

import gzip
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits

from tests import image_files as files
from tv_param import denoise

CUBE = np.stack([files.noisy_picture(seed=seed) for seed in range(3)])
GREY = CUBE[0]
HOLES = np.random.default_rng(0).random(GREY.shape) < 0.1
CARDS = {"CTYPE1": "RA---TAN", "CDELT1": -2e-4, "BUNIT": "adu", "OBJECT": "M 31"}


def spread(dtype):
    """Over much of the type's range, so that a wrong offset shows."""
    if np.dtype(dtype).kind == "f":
        return (CUBE / 255).astype(dtype)
    return (CUBE / 255 * np.iinfo(dtype).max).astype(dtype)


@pytest.mark.parametrize("dtype", ["u1", "i1", "i2", "u2", "u4", "f4"])
@pytest.mark.parametrize("ending", ["fits", "fits.gz"])
def test_the_type_and_the_header_are_kept_and_the_history_grows(dtype, ending, run):
    fits.writeto(f"in.{ending}", spread(dtype), fits.Header(CARDS), checksum=True)
    assert run(f"in.{ending}", f"out.{ending}") == 0
    with fits.open(f"out.{ending}", checksum=True) as file:
        file.verify("exception")
        assert file[0].data.dtype.name == np.dtype(dtype).name
        np.testing.assert_array_equal(file[0].data, denoise(spread(dtype), axes="TYX", alpha=0.05))
        assert {key: file[0].header[key] for key in CARDS} == CARDS
        assert "denoise --alpha 0.05" in str(file[0].header["HISTORY"])


def test_only_the_science_is_denoised(run, capsys):
    images = [
        fits.ImageHDU(x, name=name) for x, name in zip(CUBE, ["SCI", "DQ", "SCI"], strict=True)
    ]
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1.5, 2])])
    fits.HDUList([fits.PrimaryHDU(), *images, table]).writeto("in.fits")
    assert run("in.fits", "out.fits") == 0
    with fits.open("out.fits") as file:
        for number in 0, 2:
            np.testing.assert_array_equal(file[number + 1].data, denoise(CUBE[number], alpha=0.05))
        np.testing.assert_array_equal(file["DQ"].data, CUBE[1])
        assert file[4].data["flux"].tolist() == [1.5, 2]
    assert "the image DQ is not denoised" in capsys.readouterr().err


@pytest.mark.parametrize("flags", [[], ["--float"]])
@pytest.mark.parametrize("scaling", [{}, {"BSCALE": 0.5, "BZERO": 10}])
def test_blanks_stay_blank_and_scaled_values_keep_their_meaning(flags, scaling, run):
    image = fits.PrimaryHDU(np.where(HOLES, np.int16(-99), GREY))
    image.header.update(scaling | {"BLANK": -99})
    image.writeto("in.fits")
    assert run("in.fits", "out.fits", "--alpha", "0", *flags) == 0
    expected = GREY * scaling.get("BSCALE", 1) + scaling.get("BZERO", 0)
    np.testing.assert_allclose(fits.getdata("out.fits"), np.where(HOLES, np.nan, expected))


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.PrimaryHDU])
def test_a_compressed_image_is_written_plain(kind, run, capsys):
    header = kind(spread("u2"), fits.Header(CARDS)).header
    fits.CompImageHDU(spread("u2"), header).writeto("in.fits.fz")
    assert run("in.fits.fz", "out.fits", "--volume") == 0
    with fits.open("out.fits") as file:
        file.verify("exception")
        np.testing.assert_array_equal(file[1].data, denoise(spread("u2"), axes="ZYX", alpha=0.05))
        assert file[1].header["OBJECT"] == "M 31"
    assert "not written to FITS: its compression" in capsys.readouterr().err


@pytest.mark.parametrize("ending", ["tif", "nii"])
def test_to_another_format_and_back(ending, run):
    fits.writeto("in.fits", spread("u2"))
    assert run("in.fits", f"a.{ending}", "--alpha", "0") == 0
    assert run(f"a.{ending}", "out.fits", "--alpha", "0") == 0
    np.testing.assert_array_equal(fits.getdata("out.fits"), spread("u2"))


def test_what_cannot_be_read_or_written_is_refused(run, capsys):
    fits.writeto("in.fits", CUBE)
    whole, huge = Path("in.fits").read_bytes(), fits.getheader("in.fits")
    huge["NAXIS1"] = 10**9
    causes = {
        "truncated": whole[:4000],
        "gigabytes is over the limit": gzip.compress(huge.tostring().encode()),
        "no image of two or more axes": fits.PrimaryHDU().header.tostring().encode(),
        "a header has no end": gzip.compress(whole[:80] + b" " * 10**7),
    }
    for cause, content in causes.items():
        Path("in.fits").write_bytes(content)
        assert run("in.fits", "out.fits") == 1
        assert cause in capsys.readouterr().err
    tifffile.imwrite("in.tif", files.noisy_picture(3))
    assert run("in.tif", "out.fits") == 1
    assert "FITS cannot hold several samples" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("module", "ending", "extra"),
    [
        ("astropy", "fits", "fits"),
        ("mrcfile", "mrc", "mrc"),
        ("pydicom", "dcm", "dicom"),
        ("zarr", "zarr", "zarr"),
    ],
)
def test_a_missing_extra_is_named(module, ending, extra, run, monkeypatch, capsys):
    starts = {"fits": b"SIMPLE  =", "mrc": bytes(208) + b"MAP DD", "dcm": bytes(128) + b"DICM"}
    inputs = {f"in.{key}": start for key, start in starts.items()}
    files.fill(".", inputs | {"in.zarr/.zgroup": b"{}", "in.npy": files.npy(GREY)})
    monkeypatch.setitem(sys.modules, module, None)
    assert run(f"in.{ending}", "out.tif") == run("in.npy", f"out.{ending}") == 1
    assert capsys.readouterr().err.count(f'pip install "tv-param[{extra}]"') == 2
