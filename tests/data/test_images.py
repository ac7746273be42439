import csv
import io
import os
import shutil
import zipfile

import numpy as np
import pytest
from PIL import Image

from tests import image_files as files
from tv_param.data import Limits, cartoons, load_images, pool

GREY = files.noisy_picture()


def zipped(folder):
    return shutil.make_archive(str(folder), "zip", folder.parent, folder.name)


def test_the_bundled_cartoons_match_their_list_of_sources():
    with zipfile.ZipFile(cartoons("test").path) as archive:
        rows = list(csv.DictReader(io.StringIO(archive.read("sources.csv").decode())))
        assert b"Open Clip Art Library" in archive.read("CREDIT.txt")
        assert {row["file"] for row in rows} == {n for n in archive.namelist() if "/" in n}
    assert sum(row["file"].startswith("train/") for row in rows) == 1109
    images = load_images(cartoons("test"))
    listed = {r["file"]: [int(r["height"]), int(r["width"])] for r in rows}
    assert len(images) == 281
    assert images.shapes.tolist() == [listed[f"test/{name}"] for name in images.names]


@pytest.mark.parametrize("pack", [False, True], ids=["folder", "archive"])
def test_clutter_is_passed_over_and_damage_is_listed(tmp_path, pack):
    png = files.pillow(GREY, "PNG")
    good = ["A b.PNG", "no ending", "sub/wrong.jpg", "写真.png"]
    clutter = [".hidden.png", "._A b.PNG", ".git/a.png", "__MACOSX/a.png", "Thumbs.db"]
    others = {"notes.txt": b"text", "cut.png": png[:200], "z.tif": files.tiff(np.stack([GREY] * 2))}
    folder = files.fill(tmp_path / "set", dict.fromkeys(good + clutter, png) | others)
    images = load_images(zipped(folder) if pack else folder)
    names = [name.removeprefix("set/") for name in images.names]
    assert names == [*good[:3], "z.tif[1]", "z.tif[2]", good[3]]
    ((name, cause),) = images.skipped
    assert name.endswith("cut.png")
    assert "truncated" in cause.lower()
    for image in images:
        np.testing.assert_array_equal(image, GREY[None] / np.float32(255), strict=True)


def test_links_are_followed_but_not_in_circles(tmp_path):
    files.fill(tmp_path, {"elsewhere/a.npy": files.npy(GREY), "set/b.npy": files.npy(GREY)})
    for name, target in ("linked", "elsewhere"), ("loop", "set"), ("gone.png", "nothing"):
        files.link(tmp_path / "set" / name, tmp_path / target)
    if hasattr(os, "mkfifo"):
        os.mkfifo(tmp_path / "set/pipe")
    images = load_images(tmp_path / "set")
    assert images.names == ["b.npy", "linked/a.npy"]
    assert images.skipped == [("gone.png", "No such file or directory")]


@pytest.mark.skipif(os.name == "nt", reason="Windows refuses such a name")
def test_names_are_plain_text(tmp_path):
    files.fill(tmp_path, {"a\n\x1b[31m.npy": files.npy(GREY)})
    assert load_images(tmp_path).names == [r"a\n\x1b[31m.npy"]


@pytest.mark.parametrize("place", ["archive", ".", "Figures", "Figures/Cartoon"])
def test_the_papers_layout(tmp_path, place):
    large = np.kron(GREY[:6, :8], np.ones((14, 15), np.uint8))
    names = [
        "Cartoon/train_set/1.png",
        "Cartoon/train_set/2.png",
        "Cartoon/test_set/3.png",
        "x.png",
    ]
    folder = files.fill(tmp_path / "Figures", dict.fromkeys(names, files.pillow(large, "PNG")))
    source = zipped(folder) if place == "archive" else tmp_path / place
    assert load_images(source, split="train").names == ["1.png", "2.png"]
    test = load_images(source, split="test", reduce=2.3, invert=True)
    assert test.names == ["3.png"]
    small = np.array(Image.fromarray(large).resize((48, 32), Image.Resampling.BICUBIC))
    expected = 1 - small.clip(large.min(), large.max()) / 255
    np.testing.assert_allclose(test[0][0], expected, atol=1.5 / 255)


def test_a_split_leaves_other_folders_whole(tmp_path):
    files.fill(tmp_path, dict.fromkeys(["test/a.npy", "train/a.npy"], files.npy(GREY)))
    assert len(load_images(tmp_path, split="train")) == 2


@pytest.mark.parametrize("memory", [2**20, 100], ids=["in memory", "mapped"])
def test_mixed_depths_are_stored_exactly(tmp_path, monkeypatch, memory):
    monkeypatch.setattr(pool, "_MEMORY_BYTES", memory)
    odd, wide = GREY[:5, :7], np.random.default_rng(0).normal(0, 9, (6, 5)).astype(np.float32)
    images = load_images(files.fill(tmp_path, {"a.npy": files.npy(odd), "b.npy": files.npy(wide)}))
    images[1].zero_()
    np.testing.assert_array_equal(images[0][0], odd / np.float32(255))
    np.testing.assert_array_equal(images[1][0], wide)


def test_twelve_bit_data_is_pointed_out(tmp_path):
    files.fill(tmp_path, {"a.tif": files.tiff(np.full((5, 5), 4095, np.uint16))})
    with pytest.warns(UserWarning, match="bits=12"):
        assert load_images(tmp_path)[0].max() == pytest.approx(4095 / 65535)
    assert load_images(tmp_path, bits=12)[0].max() == 1


def test_validation_images_are_held_out_whole(tmp_path):
    arrays = {f"{i}.npy": files.npy(np.full((5, 5), float(i))) for i in range(10)}
    images = load_images(files.fill(tmp_path, arrays))
    training, validation = images.split(0.3, seed=1)
    assert len(validation) == 3
    assert sorted(training.names + validation.names) == images.names
    assert [f"{image.mean():.0f}.npy" for image in validation] == validation.names
    assert images.split(0.3, seed=1)[1].names == validation.names != images.split(0.3, 2)[1].names
    assert [len(part) for part in images.split(0.001)] == [9, 1]
    with pytest.raises(ValueError, match="at least 2"):
        images.subset([0]).split(0.5)


def test_a_source_without_images_names_the_cause(tmp_path):
    with pytest.raises(FileNotFoundError, match="missing does not exist"):
        load_images(tmp_path / "missing")
    with pytest.raises(ValueError, match="no usable image"):
        load_images(tmp_path)
    with pytest.raises(ValueError, match=r"1 skipped; a\.png: the file is empty"):
        load_images(files.fill(tmp_path, {"a.png": b""}))
    with pytest.raises(ValueError, match="damaged zip archive"):
        load_images(files.fill(tmp_path, {"a.zip": b"PK\3\4 cut short"}) / "a.zip")


def test_an_archive_is_measured_unpacked(tmp_path):
    archive = zipped(files.fill(tmp_path / "set", {"a.npy": files.npy(np.zeros((500, 500)))}))
    assert os.path.getsize(archive) < 10_000
    with pytest.raises(ValueError, match=r"too large unpacked.*--max-gigabytes"):
        load_images(archive, limits=Limits(gigabytes=0.001))


def test_an_archive_is_measured_decoded(tmp_path):
    blank = files.pillow(np.zeros((500, 500), np.uint8), "PNG")
    archive = zipped(files.fill(tmp_path / "set", {f"{i}.png": blank for i in range(5)}))
    with pytest.raises(ValueError, match=r"too large decoded.*--max-gigabytes"):
        load_images(archive, limits=Limits(gigabytes=0.001))
