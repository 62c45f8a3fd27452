"""A user's own matrices and models, with what newcomers get wrong."""

import numpy as np
import pytest
import scipy.sparse
import scipy.stats
import torch

import torchlr as lr
from tests.dense import relative

N, GRID = 7, lr.ParameterGrid([scipy.stats.uniform(1, 1)] * 2, nodes=[3, 4])
D = np.eye(N + 1, N) - np.eye(N + 1, N, -1)
PARTS = [D[:4].T @ D[:4], D[4:].T @ D[4:]]
SHAPE, B, ONES = (N, *GRID.shape), np.eye(N)[:, 2:5], np.ones(N)
SPARSE = [
    f"{layout}_{kind}"
    for layout in ("bsr", "coo", "csc", "csr", "dia", "dok", "lil")
    for kind in ("array", "matrix")
]
MATRICES = {name: getattr(scipy.sparse, name) for name in SPARSE} | {
    "float32": lambda a: a.astype(np.float32),
    "int32": lambda a: a.astype(np.int32),
    "sparse float32": lambda a: scipy.sparse.csc_matrix(a, dtype=np.float32),
    "sparse int8": lambda a: scipy.sparse.csr_array(a, dtype=np.int8),
    "fortran order": np.asfortranarray,
    "numpy matrix": lambda a: scipy.sparse.csr_matrix(a).todense(),
    "lists": np.ndarray.tolist,
    "torch int64": lambda a: torch.from_numpy(a).long(),
    "torch sparse": lambda a: torch.from_numpy(a).float().to_sparse(),
}
VECTORS = {
    "column": lambda v: v[:, None],
    "row": lambda v: v[None],
    "sparse column": lambda v: scipy.sparse.csc_matrix(v[:, None]),
    "integers": lambda v: v.astype(int),
    "float32": lambda v: v.astype(np.float32),
    "list": np.ndarray.tolist,
}


def operator(matrix=np.array):
    terms = [{0: matrix(K), k + 1: GRID.nodes[k]} for k, K in enumerate(PARTS)]
    return lr.KroneckerOperator(terms, SHAPE)


def arguments(matrix=np.array, vector=np.array):
    return {
        "operator": operator(matrix),
        "grid": GRID,
        "control_matrix": matrix(B),
        "mass": matrix(np.eye(N)),
        "control_mass": matrix(np.eye(3)),
        "target": vector(3 * ONES),
        "load": vector(ONES),
        "regularization": 0.1,
    }


@pytest.fixture(scope="module")
def exact():
    """The mean inverse and the optimal control, from the twelve matrices."""
    inverses = np.array(
        [
            np.linalg.inv(a * PARTS[0] + b * PARTS[1])
            for a, b in torch.cartesian_prod(*GRID.nodes).numpy()
        ]
    )
    weights = torch.outer(*GRID.weights).flatten().numpy()
    mean, square = np.tensordot(weights, inverses, 1), np.tensordot(weights, inverses @ inverses, 1)
    return mean, np.linalg.solve(
        B.T @ square @ B + 0.1 * np.eye(3), B.T @ (3 * mean - square) @ ONES
    )


@pytest.mark.parametrize("kind", MATRICES)
def test_every_kind_of_matrix_gives_the_same(kind, exact):
    y = lr.solve(operator(MATRICES[kind]), lr.ones(SHAPE)).x
    assert relative(GRID.mean(y), exact[0] @ ONES) < 1e-7
    problem = lr.LinearControl(**arguments(matrix=MATRICES[kind]))
    assert relative(lr.minimize(problem).x, exact[1]) < 1e-4


@pytest.mark.parametrize("kind", VECTORS)
def test_every_kind_of_vector_gives_the_same(kind, exact):
    vector = VECTORS[kind]
    bounds = (vector(np.full(3, -9.0)), vector(np.full(3, 9.0)))
    diagonals = {
        "operator": kronecker(
            {0: PARTS[0], 1: GRID.nodes[0][:, None]}, {0: PARTS[1], 2: GRID.nodes[1][None]}
        ),
        "mass": vector(ONES),
    }
    problem = lr.LinearControl(**arguments(vector=vector) | diagonals, bounds=bounds)
    assert relative(lr.minimize(problem).x, exact[1]) < 1e-4
    model = lr.Model(lambda u, p: (u - p[:, :1]).square().sum(1), GRID, start=vector(np.ones(3)))
    found = lr.minimize(lr.RiskControl(model=model, risk=lr.Expectation())).x
    assert relative(found, np.full(3, 1.5)) < 1e-3


def solved():
    return lr.solve(operator(), lr.ones(SHAPE)).x


def control(**changes):
    return lr.LinearControl(**arguments() | changes)


def kronecker(*terms, shape=SHAPE):
    return lr.KroneckerOperator(terms, shape)


MISTAKES = {
    "modes from 1": (lambda: kronecker({1: PARTS[0], 3: GRID.nodes[1]}), "start at 0"),
    "space as mode 1": (lambda: kronecker({1: PARTS[0]}), r"terms\[0\]\[1\].*mode 0"),
    "an index from 1": (lambda: solved()[N], "start at 0"),
    "indices from 1": (lambda: solved().entries([SHAPE]), "start at 0"),
    "pivots from 1": (lambda: lr.cross(lambda i: i.sum(1), SHAPE, pivots=[SHAPE]), "start at 0"),
    "a mode from 1": (lambda: solved().contract({3: np.ones(4)}), "start at 0"),
    "a tree from 1": (lambda: lr.ones(SHAPE, format="ht").with_tree((1, (2, 3))), "0 to 2"),
    "a transposed control matrix": (
        lambda: control(control_matrix=B.T),
        "control_matrix.*transpos",
    ),
    "a transposed mode product": (lambda: solved().mode_product(B, 0), "transpos"),
    "transposed indices": (lambda: solved().entries(np.zeros((3, 5), int)), "transpos"),
    "transposed points": (lambda: GRID.evaluate(solved(), np.ones((2, 5))), "transpos"),
    "transposed outputs": (lambda: lr.surrogate(lambda p: p.T[[0, 1, 1, 0, 1]], GRID), "row"),
    "transposed factors": (lambda: lr.from_factors([np.ones((2, 5)), np.ones((2, 6))]), "transpos"),
    "a row as a factor": (lambda: lr.from_factors([ONES[None], np.ones(3)]), "transpos"),
    "space last in b": (lambda: lr.solve(operator(), lr.ones((3, 4, N))), "another order"),
    "space last in y": (lambda: GRID.mean(lr.ones((3, 4, N))), "physical modes.*first"),
    "parameters swapped": (lambda: GRID.mean(lr.ones((N, 4, 3))), r"\(3, 4\)"),
    "space last in A": (
        lambda: control(operator=kronecker({2: PARTS[0]}, shape=(3, 4, N))),
        "one spatial mode and then",
    ),
    "a vector as b": (lambda: lr.solve(operator(), ONES), "from_factors"),
    "a matrix as A": (lambda: lr.solve(PARTS[0], lr.ones(SHAPE)), "KroneckerOperator"),
    "a solution as a tensor": (lambda: GRID.mean(lr.solve(operator(), lr.ones(SHAPE))), r"\.x"),
    "a law that is not frozen": (lambda: lr.ParameterGrid([scipy.stats.norm]), "frozen"),
    "a model of one point": (lambda: lr.surrogate(lambda p: p[0] * p[1], GRID), "row"),
    "no boundary condition": (
        lambda: lr.minimize(control(operator=kronecker({0: PARTS[0], 1: GRID.nodes[0]}))),
        "singular",
    ),
}


@pytest.mark.parametrize("name", MISTAKES)
def test_a_mistake_is_named(name):
    call, message = MISTAKES[name]
    with pytest.raises((ValueError, TypeError, IndexError, lr.ModelError), match=message):
        call()


def penalized(penalty, boundary):
    terms = [{0: K, k + 1: GRID.nodes[k]} for k, K in enumerate(PARTS)]
    rows = penalty * np.eye(N)[0]
    load = lr.from_factors([ONES + boundary * rows, *map(np.ones, GRID.shape)])
    return lr.KroneckerOperator([*terms, {0: rows}], SHAPE), load


def test_rows_that_a_random_penalty_hides_do_not_pass_for_solved():
    A, b = penalized(1e12, 1.0)
    A = A + lr.KroneckerOperator([{0: 1e12 * np.eye(N)[0], 1: GRID.nodes[0]}], SHAPE)
    with pytest.warns(lr.ConvergenceWarning, match="huge rows"):
        assert not lr.solve(A, b, solver="pcg", max_iterations=20).converged


@pytest.mark.parametrize(("solver", "boundary"), [("pcg", 1.0), ("als-cross", 0.0)])
def test_a_huge_penalty_gives_the_right_solution(solver, boundary):
    x = lr.solve(*penalized(1e30, boundary), solver=solver).x
    K = sum(
        float(nodes[0]) * scipy.sparse.csr_array(K)
        for nodes, K in zip(GRID.nodes, PARTS, strict=True)
    ).toarray()
    inner = np.linalg.solve(K[1:, 1:], 1 - boundary * K[1:, 0])
    assert relative(x.to_dense().reshape(N, -1)[:, 0], [boundary, *inner]) < 1e-6


def test_slips_in_the_options_of_solve_are_named():
    A, b = penalized(1.0, 0.0)
    with pytest.raises(TypeError, match="solve takes rtol"):
        lr.solve(A, b, tol=1e-3)
    with pytest.raises(TypeError, match="maps low-rank tensors"):
        lr.solve(A, b, solver="pcg", preconditioner=np.linalg.inv)
    with pytest.warns(lr.ConvergenceWarning, match="limit of float32"):
        lr.solve(A, b.to(torch.float32), solver="als-cross", rtol=1e-12)


def optimum(function, **options):
    model = lr.Model(function, GRID, start=[0.0, 0.5], **options)
    return lr.minimize(lr.RiskControl(model=model, risk=lr.Expectation()), tol=1e-2).x


@pytest.mark.filterwarnings("ignore:.*too coarse")
def test_a_model_that_mixes_its_rows_is_named():
    with pytest.warns(lr.ConvergenceWarning, match="mixes the rows"):
        optimum(lambda u, p: (u - p).square().sum(1) + 1e-3 * u.square().sum())


@pytest.mark.parametrize("digits", [1, 4, 6])
def test_few_digits_are_a_noise_that_the_differences_allow_for(digits):
    def rounded(u, p):
        return (u - p).square().sum(1).numpy().round(digits)

    with pytest.warns(lr.ConvergenceWarning, match="noise or ripple"):
        assert relative(optimum(rounded, adjoint="finite-differences"), [1.5, 1.5]) < 1e-2
    found = optimum(rounded, adjoint="finite-differences", difference_step=1.0)
    assert relative(found, [1.5, 1.5]) < 1e-2


@pytest.mark.filterwarnings("ignore:.*the grid is too coarse")
def test_a_given_difference_that_is_too_narrow_is_named():
    def rounded(u, p):
        return (u - p).square().sum(1).numpy().round(4)

    with pytest.warns(lr.ConvergenceWarning, match="larger difference_step"):
        optimum(rounded, adjoint="finite-differences", difference_step=1e-9)


def test_bounds_as_scipy_takes_them_are_not_misread():
    with pytest.raises(TypeError, match="not a list of pairs"):
        optimum(lambda u, p: u.sum(1), bounds=[(0, 0.6), (2, 3)])


def test_a_budget_under_the_other_calls_name_gets_the_right_hint():
    laws = [scipy.stats.norm()]
    with pytest.raises(TypeError, match="Did you mean 'max_evaluations'"):
        lr.surrogate(torch.sin, laws, max_runs=30)
    with pytest.raises(TypeError, match="Did you mean 'max_runs'"):
        lr.calibrate(torch.sin, laws, [0.0], noise=1.0, max_evaluations=30)


def test_a_solution_is_no_tensor_to_save(tmp_path):
    A = lr.laplacian((3, 3))
    with pytest.raises(TypeError, match="has no file format: pickle it"):
        lr.save(tmp_path / "x.safetensors", lr.solve(A, lr.ones(A.shape)))
