"""What was saved through torch still opens, and gives what it gave then.

Model files, checkpoints and tables have their fixtures beside the tests of their formats.
"""

import subprocess
import sys
from pathlib import Path

import pytest
import safetensors.torch
import torch

from tests.models.samples import KINDS, rms
from tv_param import TVDenoiseLayer

FIXTURES = Path(__file__).parent / "fixtures"
RECORDED = safetensors.torch.load_file(FIXTURES / "outputs.safetensors")
# Both results are within tol = 1e-5 of the exact one, on a range of about 1.3.
ALLOWED = 3e-5

RUN_PROGRAM = """
import sys, torch, safetensors.torch, tv_param.rof
recorded = safetensors.torch.load_file(sys.argv[2])
result = torch.export.load(sys.argv[1]).module()(recorded["noisy"])
print((result - recorded["program"]).square().mean().sqrt().item())
"""


@pytest.mark.parametrize("kind", ["fixed", "parameter", *KINDS, "transform"])
def test_a_pickled_layer_gives_its_recorded_output(monkeypatch, kind):
    # The statistics include a TV solution. Converged, it does not depend on where the solver stops.
    monkeypatch.setattr("tv_param.models.features._PILOT_TOL", 1e-5)
    layer = torch.load(FIXTURES / "layers.pt", weights_only=False)[kind]
    assert type(layer).__name__ in repr(layer)
    assert rms(layer(RECORDED["noisy"]) - RECORDED[kind]) < ALLOWED


def test_an_exported_program_needs_only_the_documented_import():
    files = FIXTURES / "program.pt2", FIXTURES / "outputs.safetensors"
    done = subprocess.run([sys.executable, "-c", RUN_PROGRAM, *files], capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    assert float(done.stdout) < ALLOWED


def test_an_exported_auto_model_runs_at_any_size():
    """To keep the file small, it takes the weights as inputs, in the order of their names."""
    layer, noisy = TVDenoiseLayer.pretrained("auto-1"), RECORDED["noisy"][:, :1]
    weights = [weight for _, weight in sorted(layer.state_dict().items())]
    program = torch.export.load(FIXTURES / "auto-program.pt2").module()
    torch.testing.assert_close(program(noisy, weights), layer(noisy))
