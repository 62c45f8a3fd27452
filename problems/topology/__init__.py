"""The stiffest beam of a given volume, from a material of uncertain stiffness."""

from torchlr.problems.topology.problem import Topology

__all__ = ["Topology"]
