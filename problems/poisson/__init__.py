"""Control of Poisson's equation with an uncertain diffusivity, source and boundary."""

from torchlr.problems.poisson.shared_sparsity import SparsePoisson
from torchlr.problems.poisson.state_constraints import BoundedPoisson

__all__ = ["BoundedPoisson", "SparsePoisson"]
