"""The unrolled layer, in the places that cannot hold the solver's operator."""

import io

import onnxruntime
import pytest
import torch
from torch import nn
from torch.testing import assert_close

from tests.rof.problems import blocks, rms
from tv_param import AdaptiveAlphaPredictor, TVDenoiseLayer, tv_denoise

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*torch.jit.", "ignore::torch.jit.TracerWarning", "ignore:.*LeafSpec"
)


def statistics():
    predictor = AdaptiveAlphaPredictor()
    predictor.A.data.copy_(0.1 * torch.eye(11))
    return TVDenoiseLayer(predictor)


def by_module():
    torch.manual_seed(0)
    return TVDenoiseLayer(nn.Sequential(nn.Conv2d(2, 1, 3, padding=1), nn.Softplus(beta=10)))


GIVEN = {
    "fixed": lambda: TVDenoiseLayer(0.1, spacing=(2, 0.5)),
    "by sample": lambda: TVDenoiseLayer(nn.Parameter(torch.tensor([0.05, 0.1])), isotropic=False),
    "learnable": lambda: TVDenoiseLayer.learnable((0, 0.1), channels=2, isotropic=False),
    "volume": lambda: TVDenoiseLayer.learnable(0.05, spatial_dims=3),
    "module": by_module,
}
LAYERS = GIVEN | {
    "photo": lambda: TVDenoiseLayer.pretrained("photo"),
    "quadratic": lambda: TVDenoiseLayer.pretrained("quadratic", patchwise=True),
    "statistics": statistics,
}
NOISY, OTHER = blocks(2, 2, 18, 20), blocks(2, 2, 18, 20, seed=1)


@pytest.mark.parametrize("kind", LAYERS)
def test_it_tends_to_the_certified_layer_in_both_passes(kind):
    layer, results = LAYERS[kind]().requires_grad_(), []
    for module in layer, layer.unrolled(150):
        noisy = NOISY.clone().requires_grad_()
        image = module(noisy)
        leaves = noisy, *layer.parameters()
        for_noisy, *others = torch.autograd.grad((image * OTHER).sum(), leaves)
        results.append([image, for_noisy, torch.cat([torch.zeros(0), *map(torch.ravel, others)])])
    certified, unrolled = results
    assert (rms(unrolled[0] - certified[0]) < 1e-3).all()
    for found, expected in zip(unrolled[1:], certified[1:], strict=True):
        assert (found - expected).norm() <= 0.05 * expected.norm()


@pytest.mark.parametrize("kind", LAYERS)
def test_it_holds_no_operator_of_ours_and_reads_no_value(kind):
    """Fake tensors have no values, so this is what a CUDA graph asks too."""
    program = torch.export.export(LAYERS[kind]().unrolled(2), (NOISY,))
    assert "tv_param" not in {getattr(node.target, "namespace", "") for node in program.graph.nodes}


def test_second_and_forward_derivatives_match_finite_differences():
    layer = TVDenoiseLayer.learnable(0.1).double().unrolled(6)

    def denoise(noisy, t):
        return torch.func.functional_call(layer, {"predictor.t": t}, noisy)

    inputs = blocks(1, 2, 3, 3, dtype=torch.float64), torch.zeros(1, dtype=torch.float64)
    inputs = [x.requires_grad_() for x in inputs]
    assert torch.autograd.gradcheck(denoise, inputs, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(denoise, inputs, fast_mode=True)
    flat = torch.ones(1, 1, 3, 3, dtype=torch.float64)
    assert torch.func.hessian(lambda x: layer(x).square().sum())(flat).isfinite().all()


@pytest.mark.parametrize("kind", [*GIVEN, "photo"])
def test_torchscript_saves_and_loads_it(kind):
    network, file = nn.Sequential(LAYERS[kind]().unrolled(5)), io.BytesIO()
    expected = network(OTHER)
    torch.jit.save(
        torch.jit.script(network) if kind in GIVEN else torch.jit.trace(network, NOISY), file
    )
    assert_close(torch.jit.load(io.BytesIO(file.getvalue()))(OTHER), expected)
    assert_close(network(OTHER), expected)


@pytest.mark.parametrize("kind", ["learnable", "photo"])
def test_onnx_runtime_gives_the_same_result(kind):
    layer = LAYERS[kind]().unrolled(2).eval()
    sizes = dict.fromkeys((0, 2, 3) if kind == "learnable" else (), torch.export.Dim.DYNAMIC)
    program = torch.onnx.export(layer, (NOISY,), dynamic_shapes=(sizes,), verbose=False)
    session = onnxruntime.InferenceSession(
        program.model_proto.SerializeToString(), providers=["CPUExecutionProvider"]
    )
    noisy = blocks(3, 2, 9, 11) if sizes else OTHER
    assert_close(torch.from_numpy(session.run(None, {"images": noisy.numpy()})[0]), layer(noisy))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("kind", ["learnable", "module"])
def test_the_older_onnx_exporter_takes_it_too(kind):
    layer, file = nn.Sequential(LAYERS[kind]().unrolled(2)).eval(), io.BytesIO()
    torch.onnx.export(layer, (NOISY,), file, input_names=["images"], dynamo=False)
    session = onnxruntime.InferenceSession(file.getvalue(), providers=["CPUExecutionProvider"])
    assert_close(torch.from_numpy(session.run(None, {"images": OTHER.numpy()})[0]), layer(OTHER))


@pytest.mark.parametrize("isotropic", [True, False])
@pytest.mark.parametrize("spacing", [None, [2.0]])
def test_torchscript_gives_signals_the_same_result(isotropic, spacing):
    options = {"spatial_dims": 1, "isotropic": isotropic, "spacing": spacing}
    layer, signals = TVDenoiseLayer.learnable(0.1, 2, **options).unrolled(5), blocks(3, 2, 20)
    assert_close(torch.jit.script(layer)(signals), layer(signals))


def test_what_cannot_hold_the_operator_points_to_unrolled(monkeypatch):
    layer, advice = TVDenoiseLayer(0.1).eval(), r"layer\.unrolled\(iterations\)"
    with pytest.raises(torch.onnx.OnnxExporterError, match=advice):
        torch.onnx.export(layer, (NOISY,), verbose=False)
    with pytest.raises(NotImplementedError, match=advice):
        torch.jit.script(nn.Sequential(layer))
    with pytest.raises(NotImplementedError, match=advice):
        torch.func.hessian(lambda x: layer(x).sum())(NOISY[0, 0, :3, :3])
    monkeypatch.setattr("tv_param.rof.ops.is_captured", lambda _: True)
    with pytest.raises(NotImplementedError, match=f"CUDA graph.*{advice}"):
        tv_denoise(NOISY.clone().requires_grad_(), 0.1)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: TVDenoiseLayer.pretrained("auto").unrolled(5), NotImplementedError, "'auto'"),
        (lambda: TVDenoiseLayer.pretrained(spatial_dims=1).unrolled(5), NotImplementedError, "sig"),
        (lambda: torch.jit.script(statistics().unrolled(5)), NotImplementedError, "jit.trace"),
        (lambda: TVDenoiseLayer(0.1).unrolled(0), ValueError, "iterations must be"),
    ],
)
def test_what_cannot_be_unrolled_says_so(build, error, message):
    with pytest.raises(error, match=message):
        build()


def test_it_claims_no_certificate_and_leaves_the_layer_as_it_was():
    layer = statistics()
    before = layer(NOISY)
    result = layer.unrolled(2).solve(NOISY)
    assert result.error.isnan().all()
    assert not result.converged.any()
    assert torch.equal(layer(NOISY), before)
