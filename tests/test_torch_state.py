import re
from pathlib import Path

import pytest
import torch
from torch.autograd import forward_ad
from torch.overrides import BaseTorchFunctionMode
from torch.utils.flop_counter import FlopCounterMode

import tv_param
from tv_param.torch_state import is_observed, is_traced, is_transformed


def answers(run, question):
    seen = []
    run(lambda x: seen.append(question()) or x.sum())(torch.ones(2))
    return set(seen)


def test_a_plain_call_is_none_of_them():
    assert not any([is_observed(), is_traced(), is_transformed()])


@pytest.mark.parametrize("transform", [torch.vmap, torch.func.grad])
def test_a_transform_is_noticed(transform):
    assert answers(transform, lambda: (is_transformed(), is_traced())) == {(True, True)}


def test_a_compiler_traces_without_transforming():
    run = torch.compile(lambda x: x + is_traced() + 2 * is_transformed(), backend="eager")
    assert run(torch.zeros(())) == 1


@pytest.mark.parametrize(
    "watcher",
    [
        forward_ad.dual_level,
        lambda: FlopCounterMode(display=False),
        BaseTorchFunctionMode,
        torch.autograd.profiler.profile,
    ],
)
def test_a_watcher_is_noticed(watcher):
    with watcher():
        assert is_observed()


@pytest.mark.filterwarnings("ignore:.*torch.jit.trace")
def test_the_jit_tracer_is_noticed():
    assert answers(lambda f: lambda x: torch.jit.trace(f, x, check_trace=False), is_observed) == {
        True
    }


def test_each_librarys_insides_are_touched_in_one_file():
    root, private = Path(tv_param.__file__).parent, re.compile(r"\b(torch|dask)(\.\w+)*\._[a-zA-Z]")
    found = {path.name for path in root.rglob("*.py") if private.search(path.read_text("utf-8"))}
    assert found == {"torch_state.py", "reread.py"}
