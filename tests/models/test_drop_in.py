"""The layer in the middle of a network, under the usual tools."""

import copy
import sys

import pytest
import torch
import torch.distributed as dist
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.testing import assert_close
from torch.utils.tensorboard import SummaryWriter
from torchvision import tv_tensors

from tests.rof.problems import blocks, rms
from tv_param import TVDenoiseLayer, solve_rof, tv_denoise

NOISY = blocks(2, 3, 16, 20)
kinds = pytest.mark.parametrize("kind", ["learnable", "photo", "auto"])


def build(kind):
    if kind == "learnable":
        return TVDenoiseLayer.learnable(0.1, channels=3, isotropic=False)
    return TVDenoiseLayer.pretrained(kind).requires_grad_()


def network_around(kind):
    torch.manual_seed(0)
    return nn.Sequential(nn.Conv2d(3, 3, 1), build(kind), nn.Conv2d(3, 2, 1))


@pytest.mark.filterwarnings("ignore:.*torch.jit.")
@pytest.mark.parametrize("kind", ["function", "learnable", "photo", "auto"])
def test_subclasses_come_back_as_their_own_kind(kind):
    from monai.data import MetaTensor

    layer = (lambda x: tv_denoise(x, 0.1)) if kind == "function" else build(kind)
    leaf, affine = NOISY[0].clone().requires_grad_(), torch.diag(torch.tensor([2.0, 3, 1, 1]))
    expected = layer(leaf)
    gradient = torch.autograd.grad(expected.square().sum(), leaf)
    for dressed in MetaTensor(NOISY[0], affine, {"name": "scan"}), tv_tensors.Image(NOISY[0]):
        result = layer(dressed.requires_grad_())
        assert type(result) is type(dressed)
        assert_close(result.as_subclass(torch.Tensor), expected)
        assert_close(torch.autograd.grad(result.square().sum(), dressed), gradient)
    result = layer(MetaTensor(NOISY, affine, {"name": "scan"}))
    assert (result.meta["name"], result.affine.tolist()) == ("scan", affine.tolist())


@pytest.mark.parametrize("kind", ["zero", "number", "learnable", "photo", "auto"])
@pytest.mark.parametrize("wrap", ["plain", "vmap", "export"])
def test_the_next_layer_may_work_in_place(kind, wrap):
    fixed = {"zero": TVDenoiseLayer(0.0), "number": TVDenoiseLayer(0.1)}
    layer, gradients = fixed.get(kind) or build(kind).requires_grad_(False), []
    if wrap != "plain":
        layer = (
            torch.vmap(layer) if wrap == "vmap" else torch.export.export(layer, (NOISY,)).module()
        )
    for activation in nn.SiLU(), nn.SiLU(inplace=True):
        noisy = NOISY.clone().requires_grad_()
        gradients += torch.autograd.grad(activation(layer(noisy)).sum(), noisy)
        assert torch.equal(noisy, NOISY)
    assert_close(*gradients)


@kinds
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_a_layer_in_half_precision_errs_by_its_rounding_only(kind, dtype):
    layer, noisy = build(kind), NOISY.to(dtype)
    narrow = copy.deepcopy(layer).to(dtype)
    result = narrow(noisy)
    result.float().square().sum().backward()
    assert result.dtype == dtype
    assert (rms(result - layer(noisy.float())) < torch.finfo(dtype).eps).all()
    assert all(x.dtype == dtype and x.grad.isfinite().all() for x in narrow.parameters())


@pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|GPU available)")
def test_lightning_fine_tunes_auto_in_true_half_precision(tmp_path):
    import lightning

    class Model(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.layer = build("auto")

        def training_step(self, batch):
            return (self.layer(batch) - batch).square().sum()

        def configure_optimizers(self):
            return torch.optim.SGD([self.layer.predictor.A], 1e-2)

    model = Model()
    before = model.layer.predictor.A.detach().bfloat16()
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar"], False)
    trainer = lightning.Trainer(
        accelerator="cpu", precision="bf16-true", max_steps=2, default_root_dir=tmp_path, **quiet
    )
    trainer.fit(model, torch.utils.data.DataLoader(NOISY))
    assert model.layer.predictor.A.isfinite().all()
    assert not torch.equal(model.layer.predictor.A, before)


@pytest.mark.parametrize("sigma", [None, 0.1])
def test_auto_trains_under_distributed_data_parallel(sigma, tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    layer, alone = build("auto"), build("auto")
    dist.init_process_group("gloo", (tmp_path / "store").as_uri(), rank=0, world_size=1)
    try:
        parallel = nn.parallel.DistributedDataParallel(layer)
        for _ in range(2):  # The second step is the one that misses a gradient.
            parallel.zero_grad()
            parallel(NOISY, sigma).square().sum().backward()
    finally:
        dist.destroy_process_group()
    alone(NOISY, sigma).square().sum().backward()
    assert_close(layer.predictor.A.grad, alone.predictor.A.grad)


@kinds
def test_an_overflow_under_autocast_spoils_its_sample_and_skips_the_step(kind):
    layer, noisy = build(kind), NOISY.clone()
    noisy[0, 1, 2, 3] = torch.inf
    before = copy.deepcopy(layer.state_dict())
    optimiser, scaler = torch.optim.SGD(layer.parameters(), 0.1), torch.amp.GradScaler("cpu", 4.0)
    with torch.autocast("cpu", torch.float16):
        result = layer(noisy.requires_grad_())
    scaler.scale(result.sum()).backward()
    scaler.step(optimiser)
    scaler.update()
    assert result[0].isnan().all()
    assert noisy.grad.isfinite().flatten(1).all(1).tolist() == [False, True]
    assert_close(result[1], layer(NOISY)[1])
    assert_close(layer.state_dict(), before, atol=0, rtol=0)
    assert scaler.get_scale() == 2
    with pytest.raises(ValueError, match="NaN or infinity in sample 0"):
        layer(noisy)


def test_a_weight_that_overflows_under_autocast_spoils_its_sample():
    with torch.autocast("cpu"):
        result = solve_rof(NOISY, torch.tensor([torch.inf, 0.1]))
    assert result.image[0].isnan().all()
    assert result.converged.tolist() == [False, True]
    assert_close(result.image[1], tv_denoise(NOISY[1], 0.1))


@pytest.mark.parametrize("kind", ["learnable", "photo", "quadratic", "auto"])
def test_an_empty_batch_passes_both_ways(kind):
    network = network_around(kind)
    network(NOISY[:0]).sum().backward()
    assert not any(x.grad.any() for x in network.parameters())


@pytest.mark.filterwarnings("ignore:.*torch.jit.", "ignore::torch.jit.TracerWarning")
@kinds
def test_tensorboard_draws_the_graph(kind, tmp_path):
    with SummaryWriter(tmp_path) as writer:
        writer.add_graph(network_around(kind), NOISY)
    graph = EventAccumulator(str(tmp_path)).Reload().Graph()
    assert [node for node in graph.node if node.op.startswith("tv_param::")]


@kinds
def test_a_symbolic_trace_computes_and_trains_the_same(kind):
    network = network_around(kind)
    traced = copy.deepcopy(torch.fx.symbolic_trace(network))
    for module in network, traced:
        module(NOISY).square().sum().backward()
    assert_close(*({k: x.grad for k, x in m.named_parameters()} for m in (traced, network)))
    assert_close(torch.fx.symbolic_trace(network[1])(NOISY), network[1](NOISY))


@pytest.mark.parametrize("kind", ["learnable", "photo", "quadratic", "auto"])
@pytest.mark.parametrize("shape", [(2, 3, 16, 20), (2, 3, 5, 16, 20)])
def test_the_meta_device_gives_shapes(kind, shape):
    layer, noisy = build(kind).to("meta"), torch.empty(shape, device="meta")
    for sigma in None, torch.empty(2, device="meta"):
        result = layer(noisy, sigma)
        assert (result.shape, result.is_meta) == (shape, True)


def test_a_learnable_layer_from_the_meta_device_can_be_initialised():
    with torch.device("meta"):
        layer = build("learnable")
    layer.to_empty(device="cpu").predictor.reset_parameters()
    assert_close(layer(NOISY), build("learnable")(NOISY))
