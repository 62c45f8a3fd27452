"""Optimal control of diffusion through disks of uncertain size and conductivity."""

from torchlr.problems.disk_control.problem import DiskControl

__all__ = ["DiskControl"]
