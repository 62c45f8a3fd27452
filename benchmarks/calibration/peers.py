"""dynesty and deep-tensor-py, each at growing settings. They yield their figures and their runs."""

import numpy as np
import scipy.special
import scipy.stats as st
import torch

from benchmarks.calibration.reference import Figures


def by_dynesty(problem, seed):
    import dynesty

    size, line = len(problem.prior), np.linspace(-8, 8, 2**16)
    table = problem.at_scores(np.tile(line[:, None], size)).T.copy()  # scipy is slow for one point.

    def at_uniforms(uniforms):
        pairs = zip(scipy.special.ndtri(uniforms), table, strict=True)
        return np.array([np.interp(score, line, values) for score, values in pairs])

    for live in (50, 100, 200, 400):
        options = {"nlive": live, "rstate": np.random.default_rng(seed)}
        sampler = dynesty.NestedSampler(
            lambda p: problem.logs(p[None])[0], at_uniforms, size, **options
        )
        sampler.run_nested(print_progress=False)
        found = sampler.results
        yield Figures.of(found.samples, found.logwt + np.log(len(found.logwt))), sampler.ncall


def by_deep_tensor(problem, seed):
    """Its map alone if that suffices, and else with importance sampling of the model."""
    import deep_tensor as dt

    size, runs = len(problem.prior), [0]

    def potential(scores):
        runs[0] += len(scores)
        return -torch.from_numpy(
            problem.logs(problem.at_scores(scores.numpy())) + st.norm.logpdf(scores).sum(1)
        )

    for cells, rank in [(12, 3), (20, 5), (30, 8), (40, 12)]:
        torch.manual_seed(seed)
        runs[0], train = 0, dt.TT(dt.TTOptions(init_rank=rank, kick_rank=0, verbose=0))
        layer = dt.FTT(dt.ApproxBases(dt.Lagrange1(cells), size), train, num_error_samples=0)
        options = dt.DIRTOptions(num_error_samples=200, verbose=0)
        map = dt.DIRT(potential, dt.IdentityMapping(size), layer, options=options)
        scores, own = map.eval_irt(map.reference.random(n=4000, d=size))
        points = problem.at_scores(scores.numpy())
        yield Figures(points.mean(0), points.std(0), float(map.log_z)), runs[0]
        for count in (500, 4000):
            before = runs[0]
            yield (
                Figures.of(points[:count], (own[:count] - potential(scores[:count])).numpy()),
                runs[0],
            )
            runs[0] = before


PEERS = {"dynesty": by_dynesty, "deep-tensor-py": by_deep_tensor}
