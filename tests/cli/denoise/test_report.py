"""The page of ``--report``, and the record of the settings in each result."""

from pathlib import Path

import nibabel
import numpy as np
import pytest
import rasterio
import tifffile
from lxml import html
from PIL import Image, PngImagePlugin

import tv_param
from tests.pictures import discs, gaussian
from tv_param.cli import main

NOISY = (60 + 120 * discs(64) + 10 * gaussian(64, 64)).astype(np.uint8)
RECORD = f"tv-param {tv_param.__version__} denoise --alpha 0.05 --strength 1.0"


@pytest.fixture(autouse=True)
def _in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def denoise(name, output, *flags):
    return main(["denoise", name, "-o", output, "--alpha", "0.05", *flags])


def test_a_folders_page_names_what_went_wrong_and_keeps_names_as_text(capsys):
    Path("in").mkdir()
    sky = (50 + 3 * gaussian(64, 64)).astype(np.uint8)
    sky[20:22, 30:32] += 28
    name = "a&b 'x' ;onload=1.png"
    Image.fromarray(sky).save(f"in/{name}")
    Image.fromarray(NOISY).save("in/fine.png")
    Path("in/broken.png").write_text("<script>")
    assert denoise("in", "out", "--report", "page.html") == 1
    assert "page.html: 2 findings" in capsys.readouterr().err
    page = html.parse("page.html")
    failure, lost = page.xpath("//ul")[0].xpath("li/text()")
    assert "broken.png: It was not denoised" in failure
    assert lost.startswith(f"{Path('in', name)}: An object lost")
    assert page.xpath("//h2/text()") == [str(Path("in", x)) for x in (name, "fine.png")] + [
        "Settings"
    ]
    assert page.xpath("//th[.='--alpha']/../td/text()") == ["0.05"]
    # The weight is shown in stored numbers, as all else is.
    assert page.xpath("//figcaption[starts-with(., 'Weight')]/text()")[0].endswith("to 12.8")


def test_markup_in_a_name_stays_text():
    from tv_param.assessment.assessment import Assessment, add_failure

    name, assessment = "<img src=x onerror=alert(1)>\udcff", Assessment({"--model": "</td><b>"})
    add_failure(assessment, name, "<script>")
    page = html.fromstring(assessment._repr_html_().encode())
    assert not page.xpath("//img | //script | //b")
    assert name[:-1] in page.text_content()


@pytest.mark.parametrize("flags", [[], ["--volume"], ["--joint", "Z"], ["--float"]])
def test_each_page_of_a_stack_is_judged_against_its_own_input(flags):
    stack = (100 + 10 * gaussian(7, 2, 40, 40)).astype(np.uint8)
    stack[:, :, :5] = 0
    tifffile.imwrite("in.tif", stack, imagej=True, metadata={"axes": "ZCYX"})
    assert denoise("in.tif", "out.tif", "--report", "a.html", "--nodata", "0", *flags) == 0
    page = html.parse("a.html")
    assert "Of 14 images, the 5 most doubtful" in "".join(page.xpath("//p/text()"))
    removed = np.array(page.xpath("//th[.='Removed in all']/../td/text()"), float)
    np.testing.assert_allclose(removed, 10, rtol=0.1)


@pytest.mark.parametrize(
    ("report", "cause"),
    [("old.html", "--overwrite"), ("a.txt", "must end in .html"), ("in.png", "would replace")],
)
def test_a_report_that_cannot_be_written_stops_the_run_before_the_work(report, cause, capsys):
    Image.fromarray(NOISY).save("in.png")
    Path("old.html").write_text("mine")
    assert denoise("in.png", "out.png", "--report", report) == 1
    assert cause in capsys.readouterr().err
    assert (Path("out.png").exists(), Path("old.html").read_text()) == (False, "mine")


def test_a_png_keeps_its_own_text():
    text = PngImagePlugin.PngInfo()
    text.add_text("Software", "their camera")
    Image.fromarray(NOISY).save("in.png", pnginfo=text)
    assert denoise("in.png", "out.png") == 0
    with Image.open("out.png") as image:
        assert image.text["Software"] == "their camera"
        assert image.text["tv-param"].startswith(RECORD)


def test_a_jpeg_keeps_its_own_comment_and_a_webp_gets_xmp():
    Image.fromarray(NOISY).save("in.jpg", comment="their note", quality=95)
    assert denoise("in.jpg", "out.jpg") == denoise("in.jpg", "out.webp") == 0
    with Image.open("out.jpg") as image:
        own, added = (data.decode() for name, data in image.applist if name == "COM")
        assert (own, added.startswith(RECORD), image.applist[0][0]) == ("their note", True, "APP0")
    with Image.open("out.webp") as image:
        assert html.etree.fromstring(image.info["xmp"]).xpath("string()").startswith(RECORD)


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize("software", ["their microscope", False])
def test_a_tiff_keeps_its_software_and_the_record_of_each_run(software):
    tifffile.imwrite("in.tif", NOISY, software=software)
    assert denoise("in.tif", "once.tif") == denoise("once.tif", "twice.tif", "--despike") == 0
    with tifffile.TiffFile("twice.tif") as file:
        first, second = file.pages[0].tags["ProcessingSoftware"].value.splitlines()
    assert (first.startswith(RECORD), second) == (True, f"{first} --despike")
    with rasterio.open("twice.tif") as file:
        assert file.tags()["TIFFTAG_SOFTWARE"] == (software or first)


@pytest.mark.parametrize("own", [[], [b"theirs"]])
@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
def test_a_nifti_gains_an_extension(kind, own):
    image = kind(NOISY[..., None], np.eye(4))
    image.header["descrip"] = b"their scan"
    image.header.extensions += [nibabel.nifti1.Nifti1Extension("comment", x) for x in own]
    image.to_filename("in.nii")
    assert denoise("in.nii", "out.nii") == 0
    result = nibabel.load("out.nii")
    *kept, added = (x.get_content() for x in result.header.extensions)
    assert (kept, result.header["descrip"]) == (own, b"their scan")
    assert added.decode().startswith(RECORD)
    np.testing.assert_array_equal(result.get_fdata()[..., 0], tv_param.denoise(NOISY, alpha=0.05))


def test_the_record_names_a_models_file_without_its_folder():
    Path("private").mkdir()
    tv_param.save_predictor(tv_param.ConstantAlphaPredictor(0.05), "private/modèle.safetensors")
    Image.fromarray(NOISY).save("in.png")
    assert main(["denoise", "in.png", "-o", "a.png", "--model", "private/modèle.safetensors"]) == 0
    with Image.open("a.png") as image:
        assert r"denoise --model 'mod\xe8le.safetensors' --strength" in image.text["tv-param"]
