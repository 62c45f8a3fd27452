"""The linear compartment model, by implicit Euler, and its adjoint.

Compartments are shares of their age band, as 5 × N arrays for N values of the parameters.
"""

import numpy as np
import scipy.interpolate

from torchlr.problems.epidemic.population import Array, Population

MEANS, SPREADS = np.array(
    [
        (0.13, 0.03),  # χ
        # Durations in days.
        *[(1.57, 0.42), (2.12, 0.80), (1.54, 0.40), (12.08, 1.51), (5.54, 2.19)],
        *[(0.06, 0.03), (0.05, 0.03), (0.08, 0.04), (0.54, 0.22), (0.79, 0.14)],  # ρ
        *[(0.26, 0.23), (0.28, 0.25), (0.33, 0.27), (0.26, 0.11), (0.80, 0.13)],  # ρ′
        (276, 133),  # The first cases.
        *[(0.63, 0.21), (0.57, 0.23), (0.71, 0.23)],  # Compliances.
    ]
).T
"""The durations are the days spent exposed, before the clinic, until recovery at home, until
recovery in the clinic, and until death. ρ is the share of each age band that goes to the clinic,
and ρ′ the share that dies there."""

STEP, STEPS, LOCKDOWN = 0.1, 900, 170
DAYS = STEP * np.arange(STEPS + 1)
TRAPEZOID = STEP * np.r_[0.5, np.ones(STEPS - 1), 0.5]
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(7)
CONTROL_DAYS, CONTROL_WEIGHTS = 17 + 73 * (_NODES + 1) / 2, 73 * _WEIGHTS / 2
_LAGRANGE = scipy.interpolate.BarycentricInterpolator(CONTROL_DAYS, np.eye(7), rng=0)


class Outbreak:
    """The course of the epidemic for one control (3 places × 7 days) and N × 20 parameters.

    A `frozen` control is constant after the last of its 7 days.
    """

    def __init__(
        self, population: Population, control: Array, points: Array, *, frozen: bool
    ) -> None:
        p = points.T
        self._sizes = population.sizes[:, None]
        self._places = population.contacts[1:]
        latent, clinical, recovery, ward, dying = STEP / p[1:6]
        self._chi = p[0]
        self._compliance = p[[17, 17, 17, 18, 19]]
        self._dying = 1 / p[5]
        split = np.stack([p[6:11], 1 - p[6:11]])
        severe = np.stack([p[11:16], 1 - p[11:16]])
        # An implicit step adds a compartment's inflow, and multiplies it by the share that stays.
        self._keeps_infected = 1 / (1 + np.stack([clinical, recovery])[:, None])
        self._keeps_clinical = 1 / (1 + np.stack([dying, ward])[:, None])
        self._to_infected = self._keeps_infected * latent * split
        self._to_clinical = clinical * severe
        self._infectious_days = p[6:11] * p[2] + (1 - p[6:11]) * p[3]
        self._shapes = _LAGRANGE(DAYS[LOCKDOWN:].clip(max=CONTROL_DAYS[-1] if frozen else np.inf))
        contacts = self._contacts(population.contacts[0], control)
        self._ends = contacts[:, :, [0, -1]]
        # A step is (diagonal − infections · passing) exposed = old exposed + infections · infected.
        self._passing = self._to_infected.sum(0)
        self._diagonal = 1 + latent
        contacts *= -STEP * self._chi * self._passing[:, None]
        contacts[range(5), range(5)] += self._diagonal
        inverses = _inverted(contacts).transpose(2, 0, 1, 3)
        self._inverses = [inverses[0]] * LOCKDOWN + list(inverses[1:])
        cases = np.outer([0.1, 0.4, 0.35, 0.1, 0.05], p[16]) / self._sizes
        infectious, clinics = self._course(cases, split)
        self._infectious = infectious[LOCKDOWN:].sum(1)
        self._clinic = population.sizes @ clinics

    def _contacts(self, home: Array, control: Array) -> Array:
        """The contact matrices, 5 × 5 × times × N. Time 0 stands for all before the lockdown."""
        closed = np.tensordot(self._shapes @ control.reshape(3, 7).T, self._places[:, :3], axes=1)
        away = self._places.sum(0) - np.pad(closed, ((0, 0), (0, 2), (0, 0)))
        contacts = np.empty((5, 5, 1 + len(away), len(self._chi)))
        compliance = self._compliance[:, None, None]
        np.multiply(away.transpose(1, 2, 0)[..., None], compliance, out=contacts[:, :, 1:])
        contacts[:, :, 0] = self._places.sum(0)[..., None]
        contacts += home[..., None, None]
        return contacts

    def _course(self, cases: Array, split: Array) -> tuple[Array, Array]:
        """The infected and those in the clinic, each as times × 2 × 5 × N."""
        exposed, infected, clinic = cases / 3, 2 / 3 * split * cases, 0 * split
        infectious, clinics = np.zeros((2, STEPS + 1, 2, *cases.shape))
        ratio = self._diagonal / self._passing
        for n in range(1, STEPS + 1):
            kept = self._keeps_infected * infected
            known = kept[0] + kept[1]
            inflow = exposed + ratio * known
            exposed = np.einsum("ijn,jn->in", self._inverses[n], inflow) - known / self._passing
            infectious[n] = infected = kept + self._to_infected * exposed
            clinics[n] = clinic = self._keeps_clinical * (clinic + self._to_clinical * infected[0])
        return infectious, clinics

    @property
    def deaths(self) -> Array:
        return np.asarray(self._dying * (TRAPEZOID @ self._clinic[:, 0]))

    @property
    def beds(self) -> Array:
        """The number of occupied beds at each of `DAYS`."""
        return np.asarray(self._clinic.sum(1))

    def reproduction(self, *, before: bool = False) -> tuple[Array, Array]:
        """The reproduction number on the last day, or `before` the lockdown, and the gradient of
        the former by the control."""
        columns = (self._chi * self._infectious_days).T
        contacts = self._ends[:, :, 0 if before else 1].transpose(2, 0, 1)
        values, vectors = np.linalg.eig(contacts * columns[:, None])
        rows, largest = np.arange(len(values)), np.abs(values).argmax(1)
        left, right = np.linalg.inv(vectors)[rows, largest], vectors[rows, :, largest]
        slopes = np.einsum("ni,mij,nj->nm", left[:, :3], self._places[:, :3], columns * right).real
        gradients = -(self._compliance[0][:, None] * slopes)[:, :, None] * self._shapes[-1]
        return np.abs(values).max(1), gradients.reshape(-1, 21)

    def gradient(self, by_deaths: Array, by_beds: Array) -> Array:
        """The gradient of by_deaths · deaths + Σ by_beds · beds by the control, as N × 21."""
        loads = np.stack([by_beds + np.outer(TRAPEZOID, by_deaths * self._dying), by_beds], axis=1)
        loads = loads[:, :, None] * self._sizes
        ratio = self._diagonal / self._passing
        exposed = 0 * self._passing
        infected, clinic = np.zeros((2, *self._to_infected.shape))
        adjoints = np.zeros((STEPS + 1, 3, len(self._chi)))
        for n in range(STEPS, LOCKDOWN - 1, -1):
            clinic = self._keeps_clinical * (clinic + loads[n])
            infected[0] += np.einsum("kin,kin->in", self._to_clinical, clinic)
            known = exposed + np.einsum("kin,kin->in", self._to_infected, infected)
            exposed = np.einsum("jin,jn->in", self._inverses[n], known)
            infected = self._keeps_infected * (infected + (ratio * exposed - known / self._passing))
            adjoints[n] = exposed[:3]
        met = (self._places[:, None, :3] @ self._infectious * adjoints[LOCKDOWN:]).sum(2)
        by_day = -STEP * self._chi * self._compliance[0] * met
        return np.asarray((self._shapes.T @ by_day).reshape(21, -1).T)


def _inverted(matrices: Array) -> Array:
    """Invert the matrices on the first two axes in place, by Gauss–Jordan elimination.

    It needs no pivoting: few are infected in one step, so the pivots are near 1.
    """
    for k, row in enumerate(matrices):
        if row[k].min() < 0.5:
            raise ValueError(f"the contacts are too many for a step of {STEP} days")
        scale = 1 / row[k]
        row[k] = 1
        row *= scale
        for other in (*matrices[:k], *matrices[k + 1 :]):
            factor = other[k].copy()
            other[k] = 0
            other -= factor * row
    return matrices
