"""The BFGS update with Powell's damping, which keeps a Hessian positive definite."""

from torch import Tensor


def damped_bfgs(
    step: Tensor, change: Tensor, image: Tensor, least_share: float
) -> tuple[Tensor, Tensor]:
    """Return the vectors a and b for which H + a aᵀ − b bᵀ is the updated Hessian.

    Args:
        step, change: a step, and the change of the gradient along it.
        image: H @ step, whose inner product with the step must be positive.
        least_share: the share of its curvature along the step that H keeps in any case.
    """
    before, after = float(step @ image), float(step @ change)
    if after < least_share * before:
        share = (1 - least_share) * before / (before - after)
        change, after = share * change + (1 - share) * image, least_share * before
    return change / after**0.5, image / before**0.5
