import json
import shutil

import numpy as np
import pytest
from PIL import Image

from tv_param import ConstantAlphaPredictor, QuadraticAlphaPredictor, save_predictor
from tv_param.cli import main


def draw(path, shape=(48, 64), contrast=200):
    path.parent.mkdir(parents=True, exist_ok=True)
    pixels = np.full(shape, 255, np.uint8)
    pixels[shape[0] // 5 :, shape[1] // 3 : -5] -= contrast
    Image.fromarray(pixels).save(path)


def evaluate(out, *flags):
    return main(["evaluate", "--out", str(out), *map(str, flags)])


def results(out):
    content = json.loads((out / "table.json").read_text())
    return content, {row["name"]: row for row in content["rows"]}


@pytest.fixture
def folder(tmp_path):
    draw(tmp_path / "images/one.png")
    return tmp_path / "images"


def test_the_default_run_gives_the_table_and_the_figures(tmp_path, capsys):
    assert evaluate(tmp_path) == 0
    printed = capsys.readouterr()
    content, rows = results(tmp_path)
    assert (content["format_version"], content["patches"], len(rows)) == (1, 200, 13)
    assert printed.out.startswith((tmp_path / "table.md").read_text(encoding="utf-8"))
    assert f"{rows['quadratic']['mse_u']['value']:.4f} ±" in printed.out
    assert printed.err == ""
    for name in ("table", "images-quadratic", "images-cartoon"):
        with Image.open(tmp_path / f"{name}.png") as picture:
            assert np.asarray(picture.convert("L")).std() > 20


def test_the_papers_archive_and_its_folder_agree(tmp_path):
    root = tmp_path / "unpacked"
    draw(root / "Figures/Cartoon/test_set/a.png", (80, 120))
    draw(root / "Figures/Cartoon/train_set/b.png", (160, 160), contrast=30)
    draw(root / "Figures/Other/c.png", (160, 160))
    archive = shutil.make_archive(str(tmp_path / "Figures"), "zip", root)
    flags = "--model", "quadratic", "--reduce", 2.3, "--patches", "all"
    assert evaluate(tmp_path / "zip", "--data", archive, "--invert", *flags) == 0
    assert evaluate(tmp_path / "dir", "--data", root / "Figures", "--invert", *flags) == 0
    content, rows = results(tmp_path / "zip")
    assert content["patches"] == 2 * 3
    assert rows == results(tmp_path / "dir")[1]

    # The shipped model must not take the inverted background for a dark one.
    train = "--train-data", root / "Figures/Other"
    assert evaluate(tmp_path / "plain", "--data", archive, *train, *flags) == 0
    plain = results(tmp_path / "plain")[1]
    assert rows["quadratic"]["alpha"] == pytest.approx(plain["quadratic"]["alpha"], rel=0.05)
    assert rows["Constant, learned"]["alpha"] != plain["Constant, learned"]["alpha"]


def test_a_poor_model_and_bad_files_are_pointed_out(folder, tmp_path, capsys):
    (folder / "broken.png").write_bytes((folder / "one.png").read_bytes()[:60])
    draw(folder / "tiny.png", (6, 6))
    model = tmp_path / "$zero^$.safetensors"
    save_predictor(QuadraticAlphaPredictor(8), model)
    assert evaluate(tmp_path / "out", "--data", folder, "--model", model) == 0
    problems = capsys.readouterr().err
    assert problems.count("skipped broken.png") == problems.count("skipped tiny.png") == 1
    assert "times the error of the best constant" in problems
    content, rows = results(tmp_path / "out")
    assert (content["patch_size"], len(content["data"]["skipped"])) == (8, 2)
    assert rows[str(model)]["mse_u"]["value"] == pytest.approx(64 * 0.05**2, rel=0.1)
    assert (tmp_path / "out/images-1.png").is_file()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--data empty", "no usable image in empty"),
        ("--data missing", "missing does not exist"),
        ("--data small", "smaller than a patch of 16×16"),
        ("--data images --patch-size 8", "quadratic does not fit the data"),
        ("--data bright", "quadratic does not fit the data: its α averages"),
        ("--data images --model images/one.png", "not a model file"),
        ("--data images --model nothing", "neither a file nor one of"),
        ("--data images --sigma nan", "sigma must be positive"),
        ("--data images --seed -1", "seed must be at least 0"),
        ("--data images --out images/results", "among the images"),
        ("--data images/one.png --out images", "among the images"),
        ("--data empty --out images/one.png/results", "is a file"),
    ],
)
def test_bad_input_gives_one_line_and_writes_nothing(folder, monkeypatch, capsys, flags, cause):
    monkeypatch.chdir(folder.parent)
    for name in ("empty", "bright"):
        (folder.parent / name).mkdir()
    draw(folder.parent / "small/a.png", (8, 8))
    np.save("bright/a.npy", np.full((16, 16), 255, np.float32))
    before = sorted(folder.parent.rglob("*"))
    assert evaluate("out", *flags.split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert sorted(folder.parent.rglob("*")) == before


def test_a_constant_model_matches_its_row(folder, tmp_path):
    save_predictor(ConstantAlphaPredictor(0.1), tmp_path / "model.safetensors")
    assert evaluate(tmp_path / "out", "--data", folder, "--model", tmp_path, "--patches", 1) == 0
    rows = results(tmp_path / "out")[1]
    assert rows[str(tmp_path)]["mse_u"] == rows["Constant 0.1"]["mse_u"]
