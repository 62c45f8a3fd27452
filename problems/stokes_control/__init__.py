"""Control of Stokes–Brinkman flow with an uncertain viscosity."""

from torchlr.problems.stokes_control.problem import StokesControl

__all__ = ["StokesControl"]
