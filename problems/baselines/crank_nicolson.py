"""Steps of one length by the method of Crank and Nicolson, each through `lr.solve`."""

import time
from typing import Any

import torchlr as lr


def states(
    A: lr.Operator, x: lr.LowRankTensor, interval: float, count: int, steps: int, rtol: float
) -> list[lr.LowRankTensor]:
    """Those after each of `count` intervals of so many steps. A solve starts at the last state."""
    identity, half = lr.KroneckerOperator([{}], A.shape), interval / steps / 2
    backward, forward, found = identity - half * A, identity + half * A, []
    for _ in range(steps * count):
        load = (forward @ x).round(rtol=rtol / steps)
        found.append(x := lr.solve(backward, load, x0=x, rtol=rtol / steps).x)
    return found[steps - 1 :: steps]


def reactions(chain: Any, steps: int = 32) -> dict[str, Any]:
    A, interval, start = chain.operator(), chain.duration / chain.outputs, time.perf_counter()
    found = states(A, chain.exact(0.0), interval, chain.outputs, steps, chain.rtol)
    seconds, times = time.perf_counter() - start, [interval * (k + 1) for k in range(len(found))]
    return {"x": found[-1], "solve_seconds": seconds, "error": chain.error(times, found)}
