"""The built-in solvers pass the kits, and the kits catch the usual faults of a plugin."""

from dataclasses import dataclass, replace

import pytest
import torch

import torchlr as lr
from torchlr.testing import (
    CompletionSolverTests,
    EigenSolverTests,
    EvolutionSolverTests,
    LinearSolverTests,
    OptimizerTests,
)

EVERY_KIND = ("parametric", "definite", "indefinite", "nonsymmetric", "saddle")


class TestPCG(LinearSolverTests):
    solver = "pcg"


class TestMINRES(LinearSolverTests):
    solver, systems = "minres", ("parametric", "definite", "indefinite")


class TestGMRES(LinearSolverTests):
    solver, systems = "gmres", EVERY_KIND[:4]


class TestAMEn(LinearSolverTests):
    solver, systems = "amen", EVERY_KIND


class TestALSCross(LinearSolverTests):
    solver, systems = "als-cross", ("parametric",)


class TestBlockAMEn(LinearSolverTests):
    solver, systems = "block-amen", ("saddle",)


class TestALSCompletion(CompletionSolverTests):
    solver = "als-completion"


class TestDMRG(EigenSolverTests):
    solver = "dmrg"


class TestLOBPCG(EigenSolverTests):
    solver = "lobpcg"


class TestTAMEn(EvolutionSolverTests):
    solver = "tamen"


class TestSDIRK(EvolutionSolverTests):
    solver = "sdirk"


class TestSemismoothNewton(OptimizerTests):
    solver = "semismooth-newton"


class TestInteriorPoint(OptimizerTests):
    solver = "interior-point"


class TestCrossOfExactSolves(OptimizerTests):
    solver = "cross-of-exact-solves"


class TestAllAtOnce(OptimizerTests):
    solver = "all-at-once"


class TestReweightedNewton(OptimizerTests):
    solver = "reweighted-newton"


class TestReducedNewton(OptimizerTests):
    solver = "reduced-newton"


class TestReducedBasis(OptimizerTests):
    solver = "reduced-basis"


class TestStandIn(OptimizerTests):
    solver, options = "stand-in", {"tol": 1e-3}


class TestFullSpace(OptimizerTests):
    solver = "full-space"


class TestMoreauYosida(OptimizerTests):
    solver = "moreau-yosida"


class TestProjectedGradient(OptimizerTests):
    solver = lr.solvers.ProjectedGradient(step_size=0.3, window=10)


@pytest.mark.parametrize(
    "kit",
    [
        TestInteriorPoint,
        TestReweightedNewton,
        TestReducedNewton,
        TestMoreauYosida,
        TestProjectedGradient,
    ],
)
def test_an_optimiser_takes_another_cross(kit):
    calls = []

    @dataclass(frozen=True, kw_only=True)
    class Counted(lr.solvers.TTCross):
        def iterate(self, function, x0, requests):
            calls.append(function)
            return super().iterate(function, x0, requests)

    forced = {"tensors": "always"} if kit in (TestReducedNewton, TestMoreauYosida) else {}
    other = type("Other", (kit,), {"options": {"cross_solver": Counted(), **forced}})
    other().test_it_finds_the_optimum_in_every_format("tt")
    assert calls


@dataclass(frozen=True, kw_only=True)
class ColdPCG(lr.solvers.PCG):
    def iterate(self, system, x0):
        return super().iterate(system, None)


@dataclass(frozen=True, kw_only=True)
class UnseededPCG(lr.solvers.PCG):
    def iterate(self, system, x0):
        return super().iterate(system, system.b * float(torch.rand(())))


@dataclass(frozen=True, kw_only=True)
class Highest(lr.solvers.DMRG):
    def iterate(self, problem, start):
        pencil = replace(problem.pencil, A=-problem.pencil.A)
        return super().iterate(replace(problem, pencil=pencil), start)


@dataclass(frozen=True, kw_only=True)
class Sourceless(lr.solvers.TAMEn):
    def iterate(self, problem):
        return super().iterate(replace(problem, source=None))


@dataclass(frozen=True, kw_only=True)
class Boastful(lr.solvers.MoreauYosida):
    def iterate(self, problem, *, format, x0):
        for iterate in super().iterate(problem, format=format, x0=x0):
            yield replace(iterate, optimality=0.0, error=0.0, provisional=False)


@dataclass(frozen=True, kw_only=True)
class Forgetful(lr.solvers.MoreauYosida):
    def iterate(self, problem, *, format, x0):
        return super().iterate(problem, format=format, x0=None)


@pytest.mark.parametrize(
    ("kit", "solver", "test", "arguments"),
    [
        (LinearSolverTests, ColdPCG(), "a_start_is_used_and_left_as_it_was", ()),
        (LinearSolverTests, UnseededPCG(), "one_seed_gives_one_result", ()),
        (EigenSolverTests, Highest(), "it_takes_a_mass", ()),
        (EvolutionSolverTests, Sourceless(), "it_takes_a_mass_and_a_source", ()),
        (OptimizerTests, Boastful(), "a_run_that_is_cut_short_says_so", (1,)),
        (OptimizerTests, Forgetful(), "an_earlier_solution_is_a_start_and_is_left_as_it_was", ()),
    ],
)
def test_a_kit_catches_a_fault(kit, solver, test, arguments):
    faulty = type("Faulty", (kit,), {"solver": solver})
    with pytest.raises(AssertionError):
        getattr(faulty(), f"test_{test}")(*arguments)
