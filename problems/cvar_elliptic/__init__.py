"""Risk-averse control of diffusion, on a line or a square."""

from torchlr.problems.cvar_elliptic.problem import CVaRElliptic

__all__ = ["CVaRElliptic"]
