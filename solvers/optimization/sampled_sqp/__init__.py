"""Sequential quadratic programming on growing samples, for a risk under constraints."""

from torchlr.solvers.optimization.sampled_sqp.solver import SampledSQP

__all__ = ["SampledSQP"]
