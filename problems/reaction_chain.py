"""The master equation of a chain of chemical reactions."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import scipy.special
import scipy.stats
import torch

import torchlr as lr
from torchlr.problems.baselines import crank_nicolson


@dataclass(frozen=True, kw_only=True)
class ReactionChain(lr.Problem):
    """The joint law of the numbers of molecules in a chain of reactions, over time.

    Molecules of the first species flow in. Each turns into one of the next species at the rate 1,
    and those of the last decay. Without feedback the numbers are independent and Poisson, as in
    Jahnke and Huisinga, "Solving the chemical master equation for monomolecular reaction systems
    analytically". `error` is the largest relative distance from that law.
    """

    resumable: ClassVar[bool] = False
    small: ClassVar[dict[str, Any]] = {"species": 3, "duration": 1.0, "outputs": 2}
    headline: ClassVar[tuple[str, ...]] = ("last_mean", "lost_probability")
    baselines: ClassVar[dict[str, Any]] = {"crank-nicolson": crank_nicolson.reactions}

    species: int = lr.setting(10, "length of the chain", least=2, most=1000)
    most: int = lr.setting(15, "most molecules of each species", least=1, most=4095)
    inflow: float = lr.setting(2.0, "rate at which molecules flow in", above=0)
    feedback: float = lr.setting(0.0, "inflow is divided by 1 + this × the last species", least=0)
    duration: float = lr.setting(10.0, "length of the time", above=0)
    outputs: int = lr.setting(5, "evenly spaced times after the start", least=1, most=10_000)
    rtol: float = lr.setting(1e-4, "relative error to reach", above=0)
    seed: int = lr.setting(0, "seed of the random numbers", least=0)

    def operator(self) -> lr.KroneckerOperator:
        """The generator. A reaction does not take place if its product is at `most`."""
        counts, last = np.arange(self.most + 1.0), self.species - 1
        gain, has_room = np.eye(len(counts), k=-1), 1.0 * (counts < self.most)
        loss = np.diag(counts[1:], 1)
        arrivals = {0: self.inflow * (gain - np.diag(has_room))}
        brake = {last: 1 / (1 + self.feedback * counts)} if self.feedback else {}
        terms = [arrivals | brake, {last: loss - np.diag(counts)}]
        for k in range(last):
            terms += [{k: loss, k + 1: gain}, {k: -counts, k + 1: has_room}]
        return lr.KroneckerOperator(terms, (len(counts),) * self.species)

    def exact(self, now: float, format: str = "tt") -> lr.LowRankTensor:
        """The law without feedback, and with no limit on the numbers."""
        means = self.inflow * scipy.special.gammainc(np.arange(1, self.species + 1), now)
        laws = scipy.stats.poisson.pmf(np.arange(self.most + 1), means[:, None])
        return lr.from_factors(list(laws), format=format)

    def error(self, times: Sequence[float], states: Sequence[lr.LowRankTensor]) -> float | None:
        """None if there is no exact law."""
        if self.feedback:
            return None
        pairs = zip(map(self.exact, times), states, strict=True)
        return max(float((law - x.convert("tt")).norm() / law.norm()) for law, x in pairs)

    def run(self, *, format: str = "tt", **choices: Any) -> lr.Report:
        times, start = np.linspace(0, self.duration, self.outputs + 1), time.perf_counter()
        empty = self.exact(0.0, format)
        path = lr.evolve(self.operator(), empty, times, rtol=self.rtol, seed=self.seed, **choices)
        seconds, error = time.perf_counter() - start, self.error(path.times, path.states)
        modes, counts = range(self.species), torch.arange(self.most + 1, device="cpu").double()
        marginals = (path.x.sum([j for j in modes if j != k]).to_dense() for k in modes)
        means = torch.stack([marginal @ counts for marginal in marginals])
        return lr.Report(
            solution=path,
            figures={
                "error": error,
                "error_bound": path.error,
                "last_mean": float(means[-1]),
                "lost_probability": max(abs(1 - float(x.sum())) for x in path.states),
                "solve_seconds": seconds,
            },
            error=error,
            tensors={"law": path.x},
            points=np.arange(1.0, self.species + 1)[:, None],
            fields={"mean": means},
            measure="share of the time that is left",
        )
