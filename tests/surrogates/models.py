import numpy as np
import scipy.stats as st
import torch

BEAM = [
    st.lognorm(0.1, scale=2e11),
    st.norm(1e3, 150),
    st.uniform(1.8, 0.4),
    st.weibull_min(12),
    st.uniform(),
]


def beam(p):
    modulus, load, length, height, _ = torch.as_tensor(p).T
    return load * length**3 / (modulus * (0.1 + height) ** 2) + 1e-8 * (length * height).sin()


def ishigami(p):
    return p[:, 0].sin() * (1 + 0.1 * p[:, 2] ** 4) + 7 * p[:, 1].sin() ** 2


class Counted:
    def __init__(self, model):
        self.model, self.points = model, []

    def __call__(self, points):
        self.points += points.tolist()
        return self.model(points)


def drawn(laws, count, seed=0):
    random = np.random.default_rng(seed)
    return torch.tensor(np.column_stack([law.rvs(count, random_state=random) for law in laws]))


def true_error(surrogate, model, laws):
    points = drawn(laws, 20_000, 99)
    values = model(points)
    deviations = values.std(0).where(values.std(0) > 0, 1.0)
    return float(((surrogate(points) - values).square().mean(0).sqrt() / deviations).max())
