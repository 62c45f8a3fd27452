"""A format that declares a tree is computed in by the solvers that sweep over one."""

import pytest
import torch

import torchlr as lr
from torchlr.registry import FORMATS
from torchlr.testing.base import SHAPES, Kit, checks, dense, error
from torchlr.testing.systems import laplacian
from torchlr.toolkit.trees import Tree, from_nodes, to_nodes


class TreeTests(Kit):
    def tree(self, order: int) -> Tree:
        tree: Tree | None = FORMATS.get(self.format)._declared_tree(order)
        if tree is None:
            pytest.skip("the format declares no tree")
        return tree

    def swept_shape(self) -> tuple[int, ...]:
        """The shape of the highest order, up to 7, whose tree has no node too wide for a sweep."""
        orders = range(self.order(7), 2, -1)
        order = next(k for k in orders if lr.solvers.AMEn().computes_on(self.tree(k)))
        return (4, 3, 2, 3, 2, 3, 2)[:order]

    @pytest.mark.parametrize("shape", SHAPES, ids=str)
    @checks("_dimension_tree, _to_nodes and _from_nodes")
    def test_the_nodes_hold_the_tensor(self, shape: tuple[int, ...]) -> None:
        self.tree(len(shape))
        x, a = self.sample(shape)
        formed = x._on_tree()
        assert formed is not None
        assert error(from_nodes(formed.tree, to_nodes(x)), a) < 1e-12
        again = from_nodes(formed.tree, to_nodes(x), like=x)
        assert type(again) is type(x)
        assert error(again, a) < 1e-12

    @checks("_dimension_tree, _to_nodes and _from_nodes")
    def test_amen_computes_on_the_tree(self) -> None:
        b, array = self.sample(self.swept_shape())
        A, matrix = laplacian(b.shape)
        solution = lr.solve(A, b, solver="amen", rtol=1e-8)
        assert (solution.converged, solution.computed_in) == (True, self.format)
        assert error(matrix @ dense(solution.x).flatten(), array.flatten()) <= 1e-8

    @checks("_dimension_tree, _to_nodes and _from_nodes")
    def test_the_default_cross_computes_on_the_tree(self) -> None:
        x, a = self.sample(self.swept_shape())
        solution = lr.cross(lambda index: a[*torch.unbind(index, 1)], x.shape, format=self.format)
        assert (solution.converged, solution.computed_in) == (True, self.format)
        assert type(solution.x) is type(x)
        assert error(solution.x, a) < 1e-7
