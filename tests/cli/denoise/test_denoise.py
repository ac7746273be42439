import os
import re
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

from tests import image_files as files
from tests.pictures import discs, gaussian
from tv_param import ConstantAlphaPredictor, QuadraticAlphaPredictor, save_predictor, tv_denoise
from tv_param.cli import main
from tv_param.cli.denoise import files as denoise_files
from tv_param.models.predictors import TrainedOn

GREY, COLOUR = files.noisy_picture(), files.noisy_picture(3)
PNG = files.pillow(GREY, "PNG")
STACK = np.stack([files.noisy_picture(seed=seed) for seed in range(5)])


@pytest.fixture(autouse=True)
def _in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def denoise(*arguments):
    return main(["denoise", "--alpha", "0.05", *arguments])


def solved(array, volume=False):
    """Return what the solver makes of 8-bit values, in units where white is 1."""
    values = torch.tensor(array / 255)
    if volume:
        return tv_denoise(values[None, None], 0.05, tol=1e-5)[0, 0].numpy()
    if array.ndim == 3:
        return tv_denoise(values.movedim(-1, 0), 0.05, tol=1e-5).movedim(0, -1).numpy()
    return tv_denoise(values, 0.05, tol=1e-5).numpy()


def test_one_file_is_denoised_and_reported(capsys):
    files.fill(".", {"in.png": PNG})
    assert denoise("in.png", "-o", "new/out.TIF") == 0
    np.testing.assert_allclose(tifffile.imread("new/out.TIF") / 255, solved(GREY), atol=1 / 255)
    assert capsys.readouterr() == (f"in.png -> {Path('new/out.TIF')}: alpha 0.05\n", "")


@pytest.mark.parametrize(("picture", "ways"), [(GREY, files.GREY), (COLOUR, files.COLOUR)])
def test_the_same_picture_gives_the_same_result_however_saved(picture, ways):
    files.fill("in", {name: save(picture) for name, save in ways.items()})
    assert denoise("in", "-o", "out") == 0
    expected = np.atleast_3d(solved(picture))
    for name in ways:
        assert denoise(f"out/{name}", "-o", f"{name}.tif", "--alpha", "0") == 0
        result = np.atleast_3d(tifffile.imread(f"{name}.tif"))
        result = result.transpose(1, 2, 0) if name == "tiff-planar" else result
        white = np.iinfo(result.dtype).max if result.dtype.kind == "u" else 1
        assert np.abs(result[..., : expected.shape[2]] / white - expected).max() < 1 / 255, name


def test_a_folder_keeps_names_subfolders_and_formats(capsys):
    jpeg = files.pillow(COLOUR, "JPEG")
    images = {"a b.PNG": PNG, "a b.jpg": jpeg, "deep/er/写真.png": PNG, "really jpeg.png": jpeg}
    clutter = {".hidden.png": PNG, "._a b.PNG": b"\0\5", "Thumbs.db": b"x", "notes.txt": b"x"}
    files.fill("in", images | clutter)
    assert denoise("in", "-o", "out") == 0
    assert files.contents("out").keys() == images.keys()
    for name in images:
        with Image.open(f"out/{name}") as result, Image.open(f"in/{name}") as source:
            assert result.format == source.format
    out, err = capsys.readouterr()
    assert out.endswith("4 of 4 files denoised\n")
    assert err == f"tv-param: {Path('in/notes.txt')}: passed over, as it is not an image\n"


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such a name")
def test_a_name_that_is_no_text_is_kept_and_spelled_out(capsys):
    files.fill("in", {(name := os.fsdecode(b"caf\xe9\x1b.png")): PNG})
    assert denoise("in", "-o", "out") == 0
    assert list(files.contents("out")) == [name]
    assert r"caf\udce9\x1b.png" in capsys.readouterr().out


def test_a_pattern_is_expanded_unless_it_is_a_files_name():
    files.fill(".", dict.fromkeys(["a.png", "b.png", "c.bmp", "[ab].png", "in/deep/d.png"], PNG))
    assert denoise("?.png", "in/**/*.png", "-o", "out") == 0
    assert sorted(files.contents("out")) == ["a.png", "b.png", "d.png"]
    assert denoise("[ab].png", "-o", "named") == 0
    assert list(files.contents("named")) == ["[ab].png"]


def test_damaged_files_are_named_and_the_rest_are_done(capsys):
    files.fill("in", {"a.png": PNG[:300], "b.jpg": b"", "c.png": PNG})
    assert denoise("in", "absent.png", "-o", "out") == 1
    assert list(files.contents("out")) == ["in/c.png"]
    assert sorted(capsys.readouterr().err.lower().replace(os.sep, "/").splitlines()) == [
        "tv-param: absent.png: no such file or directory",
        "tv-param: in/a.png: damaged png file: truncated file read",
        "tv-param: in/b.jpg: the file is empty",
    ]


def test_a_file_too_large_for_memory_is_named(monkeypatch, capsys):
    files.fill(".", {"in.png": PNG})
    monkeypatch.setattr(denoise_files.TileDenoiser, "run", lambda *_: torch.empty(2**60))
    assert denoise("in.png", "-o", "out.png") == 1
    assert capsys.readouterr().err == "tv-param: in.png: there is not enough memory\n"


def test_mps_gives_way_to_the_cpu(capsys):
    files.fill(".", {"in.png": PNG})
    assert denoise("in.png", "-o", "out.tif", "--device", "mps") == 0
    np.testing.assert_allclose(tifffile.imread("out.tif") / 255, solved(GREY), atol=1 / 255)
    assert "done on the CPU" in capsys.readouterr().err


def test_transparency_is_kept_as_it_is():
    files.fill(".", {"in.png": files.pillow(np.dstack([COLOUR, GREY]), "PNG")})
    assert denoise("in.png", "-o", "out.png") == 0
    result = np.array(Image.open("out.png"))
    np.testing.assert_array_equal(result[..., 3], GREY)
    np.testing.assert_allclose(result[..., :3] / 255, solved(COLOUR), atol=1 / 255)


def test_pages_are_denoised_apart_or_as_a_volume():
    files.fill(".", {"in.tif": files.tiff(STACK / 255)})
    assert denoise("in.tif", "-o", "pages.tif") == 0
    assert denoise("in.tif", "-o", "volume.tif", "--volume") == 0
    np.testing.assert_allclose(tifffile.imread("pages.tif"), list(map(solved, STACK)), atol=2e-3)
    np.testing.assert_allclose(tifffile.imread("volume.tif"), solved(STACK, volume=True), atol=2e-3)


def test_a_constant_model_solves_a_volume_in_three_dimensions_as_the_layer_does():
    files.fill(".", {"in.npy": files.npy(STACK / 255)})
    save_predictor(ConstantAlphaPredictor(0.05), "model")
    assert main(["denoise", "in.npy", "-o", "out.npy", "--model", "model", "--volume"]) == 0
    np.testing.assert_allclose(np.load("out.npy"), solved(STACK, volume=True), atol=2e-3)


@pytest.mark.parametrize(("flags", "told"), [([], True), (["--spacing", "1", "1", "1"], False)])
def test_only_a_spacing_from_a_header_is_overruled_and_that_is_said(flags, told, capsys):
    unrelated = np.stack([discs(40, seed) for seed in range(6)]) + 0.1 * gaussian(6, 40, 40)
    header = {"imagej": True, "resolution": (2, 2), "metadata": {"spacing": 0.5, "axes": "ZYX"}}
    tifffile.imwrite("in.tif", unrelated.astype(np.float32), **header)
    assert main(["denoise", "in.tif", "-o", "out.tif", "--volume", *flags]) == 0
    assert (
        bool(re.search(r"the file's spacing, so \d+ 1 1 is used", capsys.readouterr().err)) == told
    )


def test_a_model_of_images_takes_a_thin_volume_page_by_page():
    files.fill(".", {"in.npy": files.npy(STACK / 255)})
    save_predictor(QuadraticAlphaPredictor(4).as_constant(0.05), "model")
    flags = ["--model", "model", "--volume", "--alpha-map", "map.npy"]
    assert main(["denoise", "in.npy", "-o", "out.npy", *flags]) == 0
    np.testing.assert_allclose(np.load("out.npy"), list(map(solved, STACK)), atol=2e-3)
    np.testing.assert_allclose(np.load("map.npy"), np.full(STACK.shape, 0.05), rtol=1e-5)


def test_pages_of_different_sizes_are_kept_but_are_no_volume(capsys):
    Image.fromarray(GREY).save("in.tif", save_all=True, append_images=[Image.fromarray(COLOUR[:9])])
    assert denoise("in.tif", "-o", "out.tif") == 0
    np.testing.assert_allclose(
        tifffile.imread("out.tif", key=1) / 255, solved(COLOUR[:9]), atol=0.004
    )
    assert denoise("in.tif", "-o", "volume.tif", "--volume") == 1
    assert "not a volume" in capsys.readouterr().err


def test_twelve_bits_keep_their_scale(capsys):
    files.fill(".", {"in.tif": files.tiff(np.rint(GREY / 255 * 4095).astype(np.uint16))})
    assert denoise("in.tif", "-o", "out.tif", "--bits", "12") == 0
    np.testing.assert_allclose(tifffile.imread("out.tif") / 4095, solved(GREY), atol=2e-3)
    assert capsys.readouterr().err == ""
    assert denoise("in.tif", "-o", "other.tif") == 0
    assert "--bits 12 makes it 4095" in capsys.readouterr().err


def test_a_model_brings_the_bits_that_it_learned(capsys):
    predictor = ConstantAlphaPredictor(0.05)
    predictor.trained_on = TrainedOn("white", 0.05, 1.0, 1.0, False, 12, "gap")
    save_predictor(predictor, "model")
    files.fill(".", {"in.tif": files.tiff(np.rint(GREY / 255 * 4095).astype(np.uint16))})
    assert main(["denoise", "in.tif", "-o", "out.tif", "--model", "model"]) == 0
    np.testing.assert_allclose(tifffile.imread("out.tif") / 4095, solved(GREY), atol=2e-3)
    assert capsys.readouterr().err == ""


def test_a_model_file_is_used_and_its_map_is_saved():
    predictor = QuadraticAlphaPredictor(patch_size=2)
    predictor.A.data[0, 0] = 0.2
    save_predictor(predictor, "model.safetensors")
    halves = np.repeat([[100, 200]], 8, axis=1).repeat(4, axis=0).astype(np.uint8)
    files.fill("in", {"a.png": files.pillow(halves, "PNG"), "b.npy": files.npy(halves)})
    assert main(["denoise", "in", "-o", "out", "--model", ".", "--alpha-map", "maps"]) == 0
    exact = tifffile.imread("maps/b.npy.alpha.tif")
    np.testing.assert_allclose(
        exact[0, [0, -1]], 0.2 * (np.array([100, 200]) / 255) ** 2, rtol=1e-5
    )
    np.testing.assert_allclose(
        Image.open("maps/a.png.alpha.png"), exact / exact.max() * 255, atol=0.51
    )


def test_stopping_early_and_an_idle_flag_are_reported(capsys):
    files.fill(".", {"in.png": PNG})
    save_predictor(ConstantAlphaPredictor(0.5), "constant")
    flags = ["--model", "constant", "--max-iter", "2", "--sigma", "25/255"]
    assert main(["denoise", "in.png", "-o", "out.png", *flags]) == 0
    assert re.search(r"no effect.*\n.*in\.png: warning: .*not converge", capsys.readouterr().err)


@pytest.mark.parametrize("output", ["in.png", "link.png", "old.png", "."])
def test_nothing_is_overwritten_unasked(output, capsys):
    files.fill(".", {"in.png": PNG, "old.png": b"old"})
    if output == "link.png":
        files.link("link.png", "in.png")
    before = files.contents(".")
    assert denoise("in.png", "-o", output) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert files.contents(".") == before
    assert denoise("in.png", "-o", output, "--overwrite") == 0
    result = np.array(Image.open("in.png" if output == "." else output))
    np.testing.assert_allclose(result / 255, solved(GREY), atol=1 / 255)


def test_results_within_the_input_are_not_denoised_again():
    files.fill("in", {"a.png": PNG})
    for _ in range(2):
        assert denoise("in", "-o", "in/clean", "--overwrite") == 0
    assert sorted(files.contents("in")) == ["a.png", "clean/a.png"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("a/x.png b/x.png -o out", "would both be written to out/x.png"),
        ("a/x.png -o y.png --alpha-map y.png", "would both be written"),
        ("a/x.png -o y.png --alpha-map a/x.png --overwrite", "would replace the input"),
        ("a/x.png b/x.png -o b --overwrite", "would replace the input b/x.png"),
        ("a -o out.png", "need a folder"),
        ("a/x.png -o out.gif", "names no format"),
        ("stack.tif -o out.png", "cannot hold 5 pages"),
        ("stack.tif -o out.tif --alpha-map map.png", "its map has 5 pages"),
        ("text -o out", "no image in text"),
        ("a -o out --max-megapixels 0.0001", "--max-megapixels raises it"),
        ("a/*.jpg -o out", "a/*.jpg: No such file"),
        ("a -o out --max-pages 0", "must be positive"),
        ("a -o out --device cuda:99", "asked for"),
        ("a -o out --device abacus", "unknown device"),
        ("a -o out --device cpu --backend triton", "runs on cuda, not on cpu"),
        ("a -o out --tol 0", "tol"),
        ("a -o out --model phot", "neither a file nor one of photo"),
        ("a -o out --model a/x.png", "x.png"),
    ],
)
def test_a_bad_request_is_explained_and_changes_nothing(arguments, cause, capsys):
    given = {"a/x.png": PNG, "b/x.png": PNG, "stack.tif": files.tiff(STACK), "text/a.txt": b"a"}
    files.fill(".", given)
    weight = [] if "--model" in arguments else ["--alpha", "0.05"]
    assert main(["denoise", *weight, *arguments.split()]) == 1
    assert cause in capsys.readouterr().err.replace(os.sep, "/")
    assert files.contents(".") == given


@pytest.mark.parametrize("value", ["-1", "nan", "inf", "1/0", "much"])
def test_a_weight_must_be_a_finite_number(value, capsys):
    with pytest.raises(SystemExit):
        main(["denoise", "in.png", "-o", "out.png", f"--alpha={value}"])
    assert "must be a finite number" in capsys.readouterr().err


@pytest.mark.parametrize("ending", ["png", "jpg", "tif", "bmp", "webp", "npy"])
def test_a_full_disk_leaves_the_earlier_output(ending, full_disk, capsys):
    files.fill(".", {"in.png": PNG})
    assert denoise("in.png", "-o", f"out.{ending}") == 0
    before = files.contents(".")
    with full_disk(len(before[f"out.{ending}"]) - 10):
        status = denoise("in.png", "-o", f"out.{ending}", "--overwrite")
    assert status == 1
    assert f"cannot write out.{ending}" in capsys.readouterr().err
    assert files.contents(".") == before


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interruption_leaves_no_half_written_file(number, monkeypatch, capsys):
    def interrupted(stream, *_):
        stream.write(b"half")
        signal.raise_signal(number)

    files.fill(".", {"in.png": PNG})
    monkeypatch.setattr(denoise_files, "write_picture", interrupted)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # shells may ignore it
    try:
        assert denoise("in.png", "-o", "out.png") == 130
    finally:
        signal.signal(signal.SIGINT, previous)
    assert capsys.readouterr().err == "tv-param: interrupted\n"
    assert files.contents(".") == {"in.png": PNG}


@pytest.mark.parametrize("flag", ["-o", "--alpha-map"])
@pytest.mark.parametrize(
    "place", ["in.png/out.png", "x" * 300 + ".png", "locked/new/out.png"], ids=len
)
def test_an_output_that_cannot_be_written_is_found_before_the_solve(
    flag, place, monkeypatch, capsys
):
    files.fill(".", {"in.png": PNG})
    Path("locked").mkdir(0o500)
    if place.startswith("locked") and os.access("locked", os.W_OK):
        pytest.skip("this account may write anywhere")
    monkeypatch.setattr(denoise_files, "denoise_part", lambda *_: pytest.fail("it solved"))
    assert denoise("in.png", "-o", "out.png", flag, place) == 1
    assert place[-20:] in capsys.readouterr().err.replace(os.sep, "/")


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such permissions")
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o440])
def test_overwriting_keeps_the_permissions(mode):
    files.fill(".", {"in.png": PNG, "out.png": b"old"})
    Path("out.png").chmod(mode)
    assert denoise("in.png", "-o", "out.png", "--overwrite") == 0
    assert Path("out.png").read_bytes() != b"old"
    assert Path("out.png").stat().st_mode & 0o777 == mode


def test_what_holds_for_many_pages_is_said_once_with_their_count(capsys):
    files.fill(".", {"in.tif": files.tiff(STACK)})
    assert denoise("in.tif", "-o", "out.tif", "--max-iter", "1") == 0
    (line,) = (x for x in capsys.readouterr().err.splitlines() if "converge" in x)
    assert "in.tif: page 1 and 4 more: warning:" in line
