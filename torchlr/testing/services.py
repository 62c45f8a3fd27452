"""What the rest of the package does with a format: operators, solves, statistics and files."""

import functools
from pathlib import Path

import pytest
import scipy.stats
import torch

import torchlr as lr
from torchlr.testing.base import SHAPES, Kit, checks, dense, error, gaussian
from torchlr.testing.naming import check_names, formats_yielded
from torchlr.testing.systems import laplacian


class ServiceTests(Kit):
    @pytest.mark.parametrize("shape", SHAPES, ids=str)
    @checks("_map_mode and _add")
    def test_operators_apply(self, shape: tuple[int, ...]) -> None:
        x, a = self.sample(shape)
        A, matrix = laplacian(shape)
        expected = (matrix @ a.flatten()).reshape(shape)
        assert error(A @ x, expected) < 1e-13
        assert error(A.apply(x, rtol=1e-10), expected) < 1e-10

    @pytest.mark.parametrize("solver", ["pcg", "amen"])
    @pytest.mark.parametrize("shape", [(3,), (1, 5, 1), (3, 4, 2, 3)], ids=str)
    @checks("_add, _map_mode, _dot and _round")
    def test_solvers_return_this_format(self, solver: str, shape: tuple[int, ...]) -> None:
        b, array = self.sample(shape)
        A, matrix = laplacian(shape)
        with formats_yielded(solver) as seen:
            solution = lr.solve(A, b, solver=solver, rtol=1e-8)
        check_names(solution, solver, seen)
        assert solution.converged
        assert type(solution.x) is type(b)
        assert error(matrix @ dense(solution.x).flatten(), array.flatten()) <= 1e-8

    @pytest.mark.parametrize("physical", [0, 1, 2])
    @checks("_to_cores")
    def test_mean_and_variance(self, physical: int) -> None:
        x, a = self.sample()
        laws = [scipy.stats.norm()] * (x.ndim - physical)
        grid = lr.ParameterGrid(laws, nodes=x.shape[physical:])
        weights = functools.reduce(torch.kron, grid.weights)
        values = a.flatten(physical)
        variance = (values - (values @ weights)[..., None]).square() @ weights
        assert error(grid.mean(x), values @ weights) < 1e-12
        assert error(grid.variance(x), variance) < 1e-12
        assert error(grid.variance((x + 1e6).round(rtol=0)), variance) < 1e-7

    @pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
    @pytest.mark.parametrize("shape", [(3,), (3, 4, 2, 3)], ids=str)
    @checks("_parts and _from_parts")
    def test_files_open_whole(
        self, tmp_path: Path, shape: tuple[int, ...], dtype: torch.dtype
    ) -> None:
        x = lr.from_dense(gaussian(*shape).to(dtype), format=self.format)
        lr.save(tmp_path / "x.safetensors", x)
        y = lr.load(tmp_path / "x.safetensors")
        assert (type(y), y.ranks, y.dtype) == (type(x), x.ranks, dtype)
        assert y._parts()[1] == x._parts()[1]
        assert all(map(torch.equal, x._parts()[0].values(), y._parts()[0].values()))
