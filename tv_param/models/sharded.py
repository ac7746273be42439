"""Refuse a predictor that FSDP has wrapped apart from its layer."""

import sys

import torch
from torch import nn

from tv_param.models.predictors import AlphaPredictor


def refuse_sharded(source: object) -> None:
    """FSDP gathers a module's parameters only while its ``forward`` runs.

    The layer also calls a predictor's other methods, and some read their parts' weights directly.
    """
    if torch.compiler.is_compiling() or not isinstance(source, nn.Module):
        return
    if (fsdp := sys.modules.get("torch.distributed.fsdp")) is None:
        return
    wrappers = tuple(getattr(fsdp, x, ()) for x in ("FullyShardedDataParallel", "FSDPModule"))
    inner = source.module if isinstance(source, wrappers) and hasattr(source, "module") else source
    if isinstance(inner, AlphaPredictor) and any(isinstance(x, wrappers) for x in source.modules()):
        raise TypeError(
            "FSDP has wrapped the layer's AlphaPredictor, or a part of it, by itself; wrap the "
            "TVDenoiseLayer as a whole, or leave it out with ignored_modules"
        )
