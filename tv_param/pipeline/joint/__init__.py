"""Frames or bands that show one scene, denoised together."""

from tv_param.pipeline.joint.run import DepthRun, JointRun

__all__ = ["DepthRun", "JointRun"]
