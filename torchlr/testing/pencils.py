"""The small operators of the kits for eigensolvers and time steppers."""

import math

import numpy as np

import torchlr as lr
from torchlr.linalg.arrays import Array
from torchlr.operators.operator import Operator
from torchlr.tensors.interface import LowRankTensor
from torchlr.testing.base import dense

SHAPE = (3, 4, 3)


def chain(turn: complex = 1) -> Operator:
    """Oscillators that are coupled to their neighbours. It is Hermitian and positive definite."""
    hops = [turn * np.eye(n, k=1) + np.conj(turn) * np.eye(n, k=-1) for n in SHAPE]
    terms = [{k: np.diag(np.arange(n) + 1.0) + hops[k] / 4} for k, n in enumerate(SHAPE)]
    terms += [{k: hops[k] / 3, k + 1: hops[k + 1]} for k in range(len(SHAPE) - 1)]
    return lr.KroneckerOperator(terms, SHAPE)


def mass() -> Operator:
    factors = [np.eye(n) + (np.eye(n, k=1) + np.eye(n, k=-1)) / 6 for n in SHAPE]
    return lr.KroneckerOperator([dict(enumerate(factors))], SHAPE)


def matrix(A: Operator) -> Array:
    return A.to_dense().reshape(math.prod(A.shape), -1).cpu().numpy()


def flat(x: LowRankTensor) -> Array:
    return dense(x).flatten().numpy()
