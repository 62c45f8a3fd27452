"""`complete`."""

from collections.abc import Sequence
from typing import Any

import torch

from torchlr import checks, limits
from torchlr.drivers.base import CompletionSolver, check_takes_complex, choose_solver
from torchlr.drivers.completion_run import CompletionRun
from torchlr.drivers.known_entries import Entries
from torchlr.drivers.solution import Solution
from torchlr.drivers.verdict import warn_if_short
from torchlr.linalg import arrays
from torchlr.linalg.truncation import Truncation
from torchlr.registry import FORMATS
from torchlr.tensors.digits import digit_shape
from torchlr.tensors.interface import LowRankTensor, check_tensor
from torchlr.tensors.layout import Layout

TT = checks.DefaultName("tt")


def complete(
    indices: Any,
    values: Any,
    shape: Sequence[int],
    *,
    solver: str | CompletionSolver = "als-completion",
    rtol: float | None = None,
    max_rank: int | None = None,
    seed: int = 0,
    format: str = TT,
    tree: Any = None,
    x0: LowRankTensor | None = None,
    **options: Any,
) -> Solution:
    """Find a tensor from some of its entries, with ranks that adapt to them.

    Up to a tenth of the entries choose the iterate, and as many others check it. The rest are
    fitted. So the error is that on entries which are spread as the known ones are.

    Args:
        indices: an N × d array of integers. An index that occurs twice gets the mean of its values.
        values: the N entries there, real or complex. The result has their dtype and device.
        shape: the size of each of the d modes.
        solver: the name of a completion solver, or an instance.
        rtol: the relative error that is allowed: by default 1e-8, or 1e-4 in single precision. For
            noisy values, give one above the noise.
        max_rank: a cap on the ranks, which wins over the tolerance.
        seed: fixes the random numbers. No global generator is used.
        format: the name of the result's format.
        tree: for "ht", which is then the default format: "balanced", "linear", or nested pairs of
            modes.
        x0: a start. If it was fitted to some of these entries, they are no fair check of it, unless
            it is the result of a call with the same entries and seed.
        **options: options of the solver: `max_iterations`, `time_limit`, `callback`, `progress`,
            and `checks`, the least number of held-out entries that confirm convergence (16).

    Returns:
        A `Solution` with the tensor as `x`. Its `error` is the relative error on entries that
        neither fitted nor chose it. It has converged only if that, with twice its standard error,
        is within `rtol`, and if every slice holds enough entries to determine it. Else a
        `ConvergenceWarning` gives the cause. `stats` has the `fitted_error` too.

    Raises:
        IndexError: if an index is out of range.
        ValueError: if the shapes do not match, a value is NaN, or fewer than 3 entries are known.

    >>> indices = torch.randint(10, (2000, 5), generator=torch.Generator().manual_seed(0))
    >>> solution = lr.complete(indices, indices.sum(1), (10,) * 5)
    >>> solution.converged, solution.x.ranks, round(float(solution.x[9, 9, 9, 9, 9]), 4)
    (True, (2, 2, 2, 2), 45.0)
    """
    sizes = checks.shape("shape", shape, 2**63 - 1)
    method = choose_solver(
        "solver", solver, CompletionSolver, ("rtol", "max_rank", "seed"), **options
    )
    layout = Layout.checked(format, tree, len(sizes))
    if layout.preset == "auto":
        raise ValueError('tree="auto" needs entries of its own choice, as in cross: name a tree')
    cls: type[LowRankTensor] = FORMATS.get(layout.format)
    checks.shape("shape", digit_shape(cls, sizes), limits.MODE_SIZE)
    at = arrays.as_indices("indices", indices, sizes).cpu().numpy()
    given = arrays.as_vector("values", values, len(at), allow_complex=True).detach()
    if given.is_complex():
        cls._check_dtype("values", given.dtype)
        check_takes_complex(method, "values", "als-completion")
    if x0 is not None:
        check_tensor("x0", x0, sizes, allow_complex=given.is_complex())
    if rtol is None:
        rtol = 1e-4 if given.dtype in (torch.float32, torch.complex64) else 1e-8
    goal = Truncation(checks.number("rtol", rtol), max_rank, seed)
    entries = Entries.merged(at, arrays.to_numpy(given))
    if len(entries.values) < 3:
        raise ValueError(
            f"too few entries: indices has {len(entries.values)} distinct ones, and it takes 3 to "
            "fit, choose and check a tensor"
        )
    return warn_if_short(CompletionRun(entries, layout.ones(sizes), given, method, goal).run(x0))
