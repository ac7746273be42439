"""The network behind the features of the automatic model, in torch and as a CPU kernel."""

from tv_param.models.auto.network.fused import FusedLayers
from tv_param.models.auto.network.layers import Layers, TorchLayers
from tv_param.models.auto.network.stages import DESIGNS, FeatureNetwork, StageEnds

__all__ = ["DESIGNS", "FeatureNetwork", "FusedLayers", "Layers", "StageEnds", "TorchLayers"]
