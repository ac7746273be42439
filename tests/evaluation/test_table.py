import json
from pathlib import Path

import pytest
import torch

from tv_param.evaluation.table import Estimate, MethodErrors, Table, summarise


def small_table(patches=2):
    def outcome(name, kind, alpha, errors):
        alphas = None if alpha is None else torch.full((patches,), alpha).double()
        return MethodErrors(name, kind, alphas, torch.tensor(errors[:patches]).double())

    outcomes = [
        outcome("a|b", "model", None, [0.1, 0.3]),
        outcome("low", "constant", 0.01, [0.5, 0.7]),
        outcome("high", "learned constant", 0.04, [0.2, 0.6]),
    ]
    return Table(summarise(outcomes, torch.tensor([0.03, 0.05][:patches])), patches, 16, 0.05, 0)


def test_the_markdown_holds_the_figures():
    lines = [
        [cell.strip() for cell in line.split(" | ")] for line in str(small_table()).split("\n")
    ]
    assert lines[2][2] == "MSE_α / 1e-4"
    assert lines[4] == [r"| a\|b", "", "", "0.2000 ± 0.1000", "0.500 ± 0.000         |"]
    assert lines[5][1:4] == ["0.01", "10.00 ± 6.00", "0.6000 ± 0.1000"]


def test_one_patch_has_no_standard_error():
    table = small_table(patches=1)
    assert "±" not in str(table).partition("\n")[2]
    assert json.loads(table.to_json())["rows"][0]["mse_u"]["standard_error"] is None


def test_the_error_of_a_ratio_is_its_spread_over_repeated_draws():
    draws = torch.rand(2, 2000, 100, generator=torch.Generator().manual_seed(0)).double()
    baseline, values = draws[0], 0.6 * draws[0] + 0.3 * draws[1]
    estimates = [Estimate.of_ratio(*pair) for pair in zip(values, baseline, strict=True)]
    spread = torch.tensor([each.value for each in estimates]).std().item()
    claimed = torch.tensor([each.standard_error for each in estimates]).mean().item()
    assert claimed == pytest.approx(spread, rel=0.05)


def test_the_json_keeps_every_field_of_version_1():
    then = json.loads(Path(__file__).with_name("table-v1.json").read_text(encoding="utf-8"))
    now = json.loads(small_table().to_json())
    for old, new in zip(then.pop("rows"), now["rows"], strict=True):
        for name, value in old.items():
            assert new[name] == pytest.approx(value)
    assert then.items() <= now.items()
