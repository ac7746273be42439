"""Findings on other libraries' results, whose faults are known, and the page."""

import io
import re
from base64 import b64decode

import numpy as np
import pytest
import torch
from lxml import html
from PIL import Image
from scipy import ndimage
from skimage import data, restoration

from tests.patterns import lattice, stars
from tests.pictures import discs, gaussian
from tv_param import assess, denoise
from tv_param.assessment import evidence

PHOTO = data.camera()[60:252, 160:352].astype(float)
NOISY = PHOTO + 10 * gaussian(192, 192)
GROUND = 100 + 5 * gaussian(192, 192)


def spots(places, peak=50, width=1.2):
    image = np.zeros((192, 192))
    image[tuple(np.transpose(places))] = peak * 2 * np.pi * width**2
    return ndimage.gaussian_filter(image, width)


def pictures(page):
    """By their captions."""
    return {
        x.get("alt"): np.asarray(Image.open(io.BytesIO(b64decode(x.get("src").split(",")[1]))))
        for x in html.fromstring(page).iter("img")
    }


@pytest.mark.parametrize(
    "result",
    [
        lambda: PHOTO,
        lambda: denoise(NOISY),
        lambda: restoration.denoise_tv_chambolle(NOISY, weight=6),
        lambda: restoration.denoise_nl_means(NOISY, h=7, sigma=10),
    ],
    ids=["the truth", "ours", "chambolle", "non-local means"],
)
def test_a_good_result_has_no_finding(result):
    assert assess(NOISY, result()).findings == []


@pytest.mark.parametrize("photons", [0.02, 1, 300])
def test_the_truth_of_counts_has_none(photons):
    light = photons * (1 + 20 * ndimage.gaussian_filter(discs(192), 1))
    assert assess(np.random.default_rng(0).poisson(light), light).findings == []


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("width", [0.8, 1.5, 3])
def test_a_lost_object_is_found_where_it_was(sign, width):
    kept, lost = spots([(40, 40), (150, 100)]), spots([(70, 130)], sign * 50, width)
    (finding,) = assess(GROUND + kept + lost, 100 + kept).findings
    place = re.search(r"^An object lost .* row (\d+), column (\d+)", finding).groups()
    np.testing.assert_allclose(list(map(int, place)), (70, 130), atol=1)


def test_objects_that_a_median_removes_are_counted_once_across_windows(monkeypatch):
    sky = GROUND + spots([(y, x) for y in range(16, 192, 40) for x in range(16, 192, 40)], 80)
    result = ndimage.median_filter(sky, 7)
    assert any(x.startswith("25 small objects") for x in assess(sky, result).findings)
    monkeypatch.setattr(evidence, "_WINDOW", 1000)
    assert any(x.startswith("25 small objects") for x in assess(sky, result).findings)


@pytest.mark.parametrize("width", [1, 2, 4])
def test_blur_is_found(width):
    assert "blurred" in " ".join(assess(NOISY, ndimage.gaussian_filter(NOISY, width)).findings)


@pytest.mark.parametrize(("make", "looks"), [(stars, "crowded points"), (lattice, "pattern")])
def test_an_erased_pattern_is_found(make, looks):
    noisy = make() + 2 * gaussian(128, 128)
    assert looks in assess(noisy, ndimage.gaussian_filter(noisy, 6)).findings[0]


@pytest.mark.parametrize(
    ("result", "finding"),
    [
        (NOISY, "Nothing was removed"),
        (NOISY + 0.02 * (PHOTO - NOISY), "Next to nothing was removed"),
        (PHOTO + 8, r"mean brightness changed by \+8"),
        (np.where(np.eye(192), np.nan, PHOTO), "NaN or infinity in 192 values"),
    ],
)
def test_a_run_that_did_nothing_or_spoiled_the_values_is_found(result, finding):
    (found,) = assess(NOISY, result).findings
    assert re.search(finding, found)


@pytest.mark.parametrize("scale", [1e-25, 1, 1e25])
def test_units_gaps_and_containers_make_no_difference(scale):
    noisy, result = GROUND + spots([(70, 130)]), np.full((192, 192), 100.0)
    expected = assess(noisy, result).findings
    noisy[150:, :50] = np.nan
    for wrap in torch.tensor, np.ma.masked_invalid:
        (found,) = assess(wrap(scale * noisy), wrap(scale * result)).findings
        assert found[:90] == expected[0][:90]


def test_floats_from_0_to_1_stand_for_integers():
    noisy = NOISY.clip(0, 255).astype(np.uint8)
    assert assess(noisy, restoration.denoise_tv_chambolle(noisy, weight=0.025)).findings == []


def test_the_page_shows_the_values_on_one_scale_and_the_noise_in_stored_numbers(tmp_path):
    light = 1000 + 3000 * discs(192)
    counts = np.random.default_rng(0).poisson(light).astype(np.uint16)
    assess(counts, light).save(tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text("utf-8")
    shown = pictures(page)
    black, white = map(float, re.search(r"Input, from (\S+) to (\d+)", page).groups())
    given = shown["Input at full size, from row 0, column 0"][..., 0]
    for found, true in (given, counts), (shown["Result"][..., 0], light):
        expected = ((true - black) / (white - black)).clip(0, 1) * 255
        assert np.abs(found - expected).max() < 1
    assert (
        np.abs(shown["Removed"][..., 0] - 127.5 - 255 * (counts - light) / (white - black)).max()
        < 1
    )
    _, by_shade, _ = html.fromstring(page).xpath("//table")[:3]
    shades, sizes = (np.array(row.xpath("td/text()"), float) for row in by_shade.iter("tr"))
    np.testing.assert_allclose(sizes, np.sqrt(shades), rtol=0.06)
    assert not re.search(r"<script|<link|(src|href)=\"(?!data:)", page)


def test_a_stack_names_and_shows_its_worst_frames_and_stays_small(tmp_path):
    clean = np.full((9, 400, 400, 3), 100.0)
    stack = clean + 30 * gaussian(*clean.shape)
    stack[6, 50:53, 80:83] += 400
    assessment = assess(stack, clean, axes="TYXC")
    (finding,) = assessment.findings
    assert finding.startswith("T=6: An object")
    assessment.save(tmp_path / "a.html")
    assert (tmp_path / "a.html").stat().st_size < 10e6
    headings = html.fromstring(assessment._repr_html_()).xpath("//h2/text()")
    assert (headings[0], len(headings)) == ("T=6", 5 + 1)


@pytest.mark.parametrize("shape", [(1, 1), (3, 50), (16, 16), (20, 700), (2, 9, 33)])
@pytest.mark.parametrize("fill", [0, np.nan])
def test_tiny_blank_and_empty_images_give_a_page(shape, fill):
    blank = np.full(shape, fill)
    for image in blank, blank + gaussian(*shape):
        assert pictures(assess(image, blank, axes="ZYX"[-len(shape) :])._repr_html_())


@pytest.mark.parametrize(
    ("arguments", "cause"), [((NOISY, NOISY[1:]), "shape"), ((NOISY[0], NOISY[0]), "a signal")]
)
def test_bad_input_is_named(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        assess(*arguments)
