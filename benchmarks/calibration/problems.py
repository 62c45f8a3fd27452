"""Inverse problems. Each model takes N × d values, and the data are one noisy run of it."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.special
import scipy.stats as st

import torchlr as lr

NORMAL = st.norm()


@dataclass
class Inverse:
    """`errors` is the law of a measurement's error in units of `noise`, if that is not normal."""

    model: Callable
    prior: list
    truth: list
    noise: float
    errors: object = None

    @cached_property
    def data(self):
        exact = self.model(np.array([self.truth], float))[0]
        return exact + self.noise * (self.errors or NORMAL).rvs(len(exact), random_state=1)

    def log_likelihood(self, values, data):
        residuals = (np.asarray(values) - np.asarray(data)) / self.noise
        logs = (
            self.errors.logpdf(residuals)
            if self.errors
            else -(residuals**2 + np.log(2 * np.pi)) / 2
        )
        return (logs - np.log(self.noise)).sum(1)

    def calibrated(self, **options):
        errors = {"log_likelihood": self.log_likelihood} if self.errors else {"noise": self.noise}
        return lr.calibrate(lr.Simulator(self.model), self.prior, self.data, **errors, **options)

    def logs(self, points):
        with np.errstate(all="ignore"):
            return np.nan_to_num(
                self.log_likelihood(self.model(points), self.data), nan=-1e300, neginf=-1e300
            )

    def at_scores(self, scores):
        uniforms = scipy.special.ndtr(scores).clip(1e-16, 1 - 1e-16)
        return np.column_stack([law.ppf(u) for law, u in zip(self.prior, uniforms.T, strict=True)])


def between(low, high):
    return st.uniform(low, high - low)


def integrated(slope, state, duration, records, steps):
    """By the classical Runge–Kutta method. Returns records × components × N states."""
    step, found = duration / (records * steps), []
    for _ in range(records):
        for _ in range(steps):
            a = slope(state)
            b = slope(state + step / 2 * a)
            c = slope(state + step / 2 * b)
            state = state + step / 6 * (a + 2 * b + 2 * c + slope(state + step * c))
        found.append(state)
    return np.array(found)


def blur():
    x, centres = np.linspace(0, 1, 20), np.linspace(0, 1, 15)
    matrix = np.exp(-np.square((x[:, None] - centres) / 0.1))
    return Inverse(lambda p: p @ matrix.T, [NORMAL] * 15, np.sin(7 * centres), 0.1)


def banana():
    return Inverse(
        lambda p: np.c_[p[:, 0] / 10, p[:, 1] - p[:, 0] ** 2], [NORMAL] * 2, [0, -0.5], 0.1
    )


def two_modes():
    def model(p):
        return np.c_[p[:, 0] ** 2, p[:, 1] + p[:, 0] / 2, np.sin(p[:, 2]) + p[:, 1] ** 2 / 3]

    return Inverse(model, [st.norm(0.2), NORMAL, between(-1.5, 1.5)], [1.2, 0.2, 0.1], 0.1)


def narrow():
    t = np.linspace(0, 4, 12)

    def model(p):
        return p[:, :1] * np.exp(-p[:, 1:2] * t) + np.sqrt(1 + p[:, 2:] * t)

    return Inverse(model, [between(0, 4), between(0.1, 3), between(0, 2)], [2.3, 0.9, 0.6], 4e-4)


def oxygen_demand():
    days = np.arange(1, 6)
    prior = [between(0, 4), st.lognorm(1, scale=0.3)]
    return Inverse(lambda p: p[:, :1] * -np.expm1(-p[:, 1:] * days), prior, [1.0, 0.15], 0.02)


def predators():
    def model(p):
        a, b, c, d = p.T

        def slope(y):
            return np.array([y[0] * (a - b * y[1]), y[1] * (d * y[0] - c)])

        start = np.ones((2, len(p))) * [[2.0], [1.0]]
        return np.log(integrated(slope, start, 8.0, 8, 10)).reshape(-1, len(p)).T

    return Inverse(model, [st.lognorm(0.3)] * 4, [1.2, 0.8, 0.9, 0.7], 0.15)


def outbreak():
    def model(p):
        contact, recovery, first = p.T

        def slope(y):
            return np.array([-contact * y[0] * y[1], y[1] * (contact * y[0] - recovery)])

        return integrated(slope, np.array([1 - first, first]), 40.0, 10, 8)[:, 1].T

    prior = [between(0.2, 1), between(0.05, 0.3), st.loguniform(1e-3, 3e-2)]
    return Inverse(model, prior, [0.5, 0.15, 5e-3], 0.01, st.t(4))


def rod():
    """−(a y′)′ = 10 with y = 0 at both ends, where log a is a sum of ten waves."""
    x, k = (np.arange(96) + 0.5) / 96, np.arange(1, 11)
    waves = np.cos(np.pi * k[:, None] * x) / k[:, None]

    def model(p):
        resistance = np.exp(-0.7 * p @ waves)
        flux = (resistance @ x / resistance.sum(1))[:, None] - x
        return (10 / 96 * flux * resistance).cumsum(1)[:, 7:-1:8]

    return Inverse(model, [NORMAL] * 10, NORMAL.rvs(10, random_state=3), 0.03)


def plate():
    """A heated square of 8 × 8 unknowns, whose six patches conduct differently."""
    line = np.diff(np.eye(10), axis=0)[:, 1:-1]
    gradient = np.vstack([np.kron(line, np.eye(8)), np.kron(np.eye(8), line)])
    x, y = (abs(gradient) @ c.ravel() / abs(gradient).sum(1) for c in np.indices((8, 8)) / 8)
    patches = [(np.floor(3 * x) == i) & (np.floor(2 * y) == j) for i in range(3) for j in range(2)]
    matrices = np.array([gradient[rows].T @ gradient[rows] for rows in patches])
    sensors = [8 * i + j for i, j in itertools.product((1, 3, 6), repeat=2)]

    def model(p):
        parts = np.array_split(p, 1 + len(p) // 1000)
        states = [np.linalg.solve(np.tensordot(q, matrices, 1), np.full(64, 0.2)) for q in parts]
        return np.vstack(states)[:, sensors]

    return Inverse(model, [between(0.3, 3)] * 6, [0.7, 1.9, 1.2, 0.5, 2.4, 1.0], 0.02)


def sources():
    """The places and strengths of two sources, one in each half, from a ring of sensors."""
    angles = np.linspace(0, 2 * np.pi, 14, endpoint=False)
    sensors = 1.8 * np.exp(1j * angles)

    def model(p):
        places = p[:, [0, 3], None] + 1j * p[:, [1, 4], None]
        return (p[:, [2, 5], None] / abs(sensors - places)).sum(1) + p[:, 6:]

    side, strength = between(-1, 1), st.lognorm(0.4)
    prior = [between(-1, 0), side, strength, between(0, 1), side, strength, st.norm(0, 0.1)]
    return Inverse(model, prior, [-0.6, 0.5, 1.3, 0.7, -0.4, 0.8, 0.05], 0.03)


ALL = [blur, banana, two_modes, narrow, oxygen_demand, predators, outbreak, rod, plate, sources]
PROBLEMS = {make.__name__: make for make in ALL}
