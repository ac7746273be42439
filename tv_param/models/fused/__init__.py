"""``LearnedFeatures`` without gradients, fused for processors with AVX-512.

In torch, the activations between its narrow layers cost as much as the convolutions do.
"""

from tv_param.models.fused.network import run_network

__all__ = ["run_network"]
