"""The peer: OpenTURNS' sparse polynomial chaos, by LARS and the corrected leave-one-out error."""

import numpy as np
import openturns as ot

ot.Log.Show(ot.Log.NONE)
# The sizes of the candidate basis, of a hyperbolic norm. The best is chosen with hindsight.
BASIS_SIZES, HYPERBOLIC = (8, 16, 32, 128, 512, 2048), 0.75
LARGEST_DEGREE = 40


def law_of(marginal):
    first, second, *rest = map(float, marginal.parameters)
    kind = marginal.distribution.removeprefix("trunc-")
    if kind == "triangular":
        return ot.Triangular(first, rest[0], second)
    families = {"uniform": ot.Uniform, "normal": ot.Normal, "lognormal": ot.LogNormal}
    law = (families | {"gumbel": lambda mode, scale: ot.Gumbel(scale, mode)})[kind](first, second)
    return (
        ot.TruncatedDistribution(law, ot.Interval(marginal.lower, marginal.upper)) if rest else law
    )


def polynomials_of(marginal):
    if marginal.distribution == "lognormal":
        return ot.HermiteFactory()
    return ot.StandardDistributionPolynomialFactory(law_of(marginal))


def least_error(case, points, values):
    """The true error of the best chaos on these runs, of one output."""
    # By default it stops once its error has doubled. The whole path is slow for many runs.
    patience = 1e4 if len(points) <= 200 else 2.0
    ot.ResourceMap.SetAsScalar("LeastSquaresMetaModelSelection-MaximumErrorFactor", patience)
    laws = ot.JointDistribution([law_of(marginal) for marginal in case.marginals])
    order = ot.HyperbolicAnisotropicEnumerateFunction(len(case.marginals), HYPERBOLIC)
    basis = ot.OrthogonalProductPolynomialFactory(list(map(polynomials_of, case.marginals)), order)
    selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
    errors, most = (
        [],
        order.getStrataCumulatedCardinal(LARGEST_DEGREE) if len(case.laws) < 3 else np.inf,
    )
    sizes = BASIS_SIZES if len(points) <= 500 else BASIS_SIZES[-2:-1]  # The largest takes minutes.
    for size in sorted({min(size, most) for size in sizes}):
        algorithm = ot.FunctionalChaosAlgorithm(
            points,
            values[:, None],
            laws,
            ot.FixedStrategy(basis, size),
            ot.LeastSquaresStrategy(selection),
        )
        try:
            algorithm.run()
        except (RuntimeError, TypeError):  # Its least squares may be singular.
            continue
        errors.append(case.error(algorithm.getResult().getMetaModel(), 4096))
    return np.nanmin(errors)
