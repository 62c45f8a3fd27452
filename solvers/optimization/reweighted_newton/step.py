"""Newton's method for the sizes s of the control's entries.

√m is the least of (m / s + s) / 2 over s. So the problem is that of minimising F(s), the optimum of
the quadratic problems with the weights β / s, and F is convex. With a = E[u²] / s²,

    F′ = β (1 − a − ε² / s²) / 2,    F″ = β ε² / s³ + E[(u / s) (Z⁻¹ + s / β)⁻¹ (u / s)],

per unit of area, where Z is the Hessian of the smooth terms. This is the exact Hessian (15), with
the control eliminated. Its terms do not cancel, so a few samples estimate the mean well.
"""

import torch
from torch import Tensor

from torchlr import LowRankTensor, SparseControl
from torchlr.solvers.optimization.reweighted_newton.quadratic import QuadraticProblems
from torchlr.toolkit import Samples
from torchlr.toolkit.linalg import conjugate_gradients

_SAMPLES = 32  # The samples that estimate the Hessian. A product with it costs one solve for each.
_STEPS = 30  # The most steps of conjugate gradients, each of which takes one such product.
# Their tolerance. A tighter one, like more samples or steps, buys a better Newton step.
_RTOL = 3e-2
# A size keeps at least this fraction of its value in one step. One that shrinks too far takes many
# steps to recover.
_LEAST_SHARE = 0.03


def newton_sizes(
    problem: SparseControl,
    quadratic: QuadraticProblems,
    forces: LowRankTensor,
    sizes: Tensor,
    damping: float,
    seed: int,
) -> Tensor:
    """A `damping` of 1 makes the step about as short as the plain one."""
    alpha = problem.regularization
    beta = problem.sparsity_weight
    epsilon = problem.sparsity.smoothing
    areas = problem.sparsity.areas
    samples = Samples(problem.grid, _SAMPLES, seed, "Hessian")
    squares = problem.grid.mean_square(forces)
    a, rows = squares / (alpha * sizes + beta) ** 2, samples.values(forces)
    ratios = rows * (a / (samples.weights @ rows**2).clamp(min=1e-300)).sqrt()
    slack, share = (1 - a).relu(), beta / (alpha * sizes + beta)
    slope = beta / 2 * (1 - a - (epsilon / sizes) ** 2)
    # An entry on its way to zero gets the secant that would take it there in one step, as in a
    # primal-dual method.
    secant = (slack * sizes + epsilon * slack.sqrt()) / (2 * sizes**2)
    diagonal = beta * torch.maximum(epsilon**2 / sizes**3, secant) + damping * beta / sizes
    scales = (areas * (diagonal + 10 * alpha * a * share)).rsqrt()
    indices = torch.from_numpy(samples.indices)

    def product(scaled: Tensor) -> Tensor:
        controls = ratios * (step := scales * scaled)
        images = share * (alpha * controls - quadratic.responses(indices, share * controls))
        return scales * areas * (diagonal * step + samples.weights @ (ratios * images))

    rhs = -scales * areas * slope
    error = _RTOL * float(rhs.norm())
    step = scales * conjugate_gradients(product, rhs, None, error=error, steps=_STEPS)[0]
    return (sizes + step).clamp(min=(_LEAST_SHARE * sizes).clamp(min=epsilon))
