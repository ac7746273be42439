"""Frames or bands that show one scene, denoised together."""

from tv_param.pipeline.joint.run import JointRun, make_run

__all__ = ["JointRun", "make_run"]
