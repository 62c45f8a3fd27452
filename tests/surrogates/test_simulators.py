"""Models outside torch, on a server, and models that fail."""

import contextlib
import math
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
import scipy.stats as st
import torch

import torchlr as lr

UNIFORM = [st.uniform()] * 3
skipping = pytest.mark.filterwarnings("ignore:.*runs failed and were left out")


def test_numpy_models_work_batched_or_singly_and_a_bare_one_is_told_so():
    def batched(points):
        return np.sum(np.exp(points), axis=1)

    def single(point):
        return math.fsum(map(math.exp, point))

    for model in (lr.Simulator(batched), lr.Simulator(single, batched=False)):
        assert float(lr.surrogate(model, UNIFORM).mean()) == pytest.approx(3 * math.e - 3, rel=1e-4)
    for bare in (batched, single):
        with pytest.raises(lr.ModelError, match=r"wrap it in lr\.Simulator"):
            lr.surrogate(bare, UNIFORM)
    with pytest.raises(lr.ModelError, match="batched=False"):
        lr.surrogate(lr.Simulator(lambda point: point.sum()), UNIFORM)


def test_a_simulator_is_optimised_by_differences():
    def cost(u, p):
        return np.sum((u - p[..., :2]) ** 2, axis=-1)

    for batched in (True, False):
        model = lr.Model(lr.Simulator(cost, batched), UNIFORM, start=[0.0, 2.0])
        found = lr.minimize(lr.RiskControl(model=model, risk=lr.Expectation()))
        assert found.x.tolist() == pytest.approx([0.5, 0.5], abs=0.01)
    with pytest.raises(lr.ModelError, match=r"lr\.Simulator"):
        lr.minimize(
            lr.RiskControl(model=lr.Model(cost, UNIFORM, start=[0, 2]), risk=lr.Expectation())
        )


def fragile(point):
    if point[0] > 0.99:
        raise ArithmeticError("diverged")
    return math.exp(point[0] * point[1]) + point[2]


class Scattered:
    """Every hundredth run fails, wherever it lies."""

    runs = 0

    def __call__(self, points):
        numbers, self.runs = self.runs + torch.arange(len(points)), self.runs + len(points)
        values = (points[:, 0] * points[:, 1]).exp() + points[:, 2]
        return values.where(numbers % 100 != 20, torch.nan)


@pytest.mark.parametrize("kind", ["region", "nan"])
def test_a_model_that_fails_on_a_hundredth_gives_its_mean(kind):
    model = lr.Simulator(fragile, batched=False) if kind == "region" else Scattered()
    laws = dict(zip("abc", UNIFORM, strict=True))
    with pytest.warns(lr.ConvergenceWarning, match="runs failed and were left out"):
        s = lr.surrogate(model, laws, rtol=1e-7, on_failure="skip")
    assert s.converged
    assert float(s.mean()) == pytest.approx(1.3179021514544 + 0.5, abs=1e-6)
    assert abs(s.failures.probability - 0.01) < 3 * s.failures.error < 0.05
    assert s.evaluations == len(s.points) + len(s.failures.points)
    assert ("with parameter 'a' above 0.9" in s.message) == (kind == "region")
    with pytest.warns(lr.ConvergenceWarning, match="nothing has checked"):
        assert s.quantile(0.99).extrapolated


@skipping
def test_a_large_failed_region_is_no_success_and_is_stored(tmp_path):
    s = lr.surrogate(lambda p: p.sum(1) + 0 * (p[:, 0] - 0.3).sqrt(), UNIFORM, on_failure="skip")
    lr.save(tmp_path / "s", s)
    assert not s.converged
    assert lr.load(tmp_path / "s").failures.probability == pytest.approx(0.3, abs=0.15)
    points = st.qmc.Sobol(3, rng=0).random(64)
    values = np.where(points[:, 0] > 0.95, np.nan, points.sum(1))
    fitted = lr.fit(points, values, UNIFORM, on_failure="skip")
    assert (float(fitted.mean()), len(fitted.failures.points)) == pytest.approx((1.5, 4))
    with pytest.raises(lr.ModelError, match="too many to skip"):
        lr.surrogate(lambda p: p[:, 7], UNIFORM, on_failure="skip")


def test_a_failure_stops_the_run_by_default_and_loses_no_run():
    done = []
    model = lr.Simulator(lambda point: done.append(fragile(point)) or done[-1], batched=False)
    with pytest.raises(lr.ModelError, match="diverged") as raised:
        lr.surrogate(model, UNIFORM)
    assert raised.value.point[0] > 0.99
    assert raised.value.runs[1].tolist() == done != []


@contextlib.contextmanager
def served():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = [sys.executable, "-u", Path(__file__).with_name("um_bridge_server.py"), str(port)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as server:
        try:
            assert b"Running" in server.stdout.readline()
            yield f"http://127.0.0.1:{port}"
        finally:
            server.kill()


@pytest.fixture(scope="module")
def url():
    with served() as address:
        yield address


@skipping
def test_a_server_gives_a_surrogate_and_its_failures_are_skipped(url):
    s = lr.surrogate(
        lr.UMBridge(url, "forward", config={"limit": 0.99}), UNIFORM, on_failure="skip"
    )
    assert s.mean().tolist() == pytest.approx([1 / 3 - 1 / 4 + 1 / 9, 0.0], abs=1e-3)
    assert (s.failures.points[:, 1] > 0.99).all()


def test_requests_are_parallel_and_a_long_run_is_waited_for(url):
    start, model = time.perf_counter(), lr.UMBridge(url, config={"seconds": 2.5}, timeout=2)
    assert model(torch.zeros(4, 3))[:, 1].max() == 4
    assert time.perf_counter() - start > model.timeout


@pytest.mark.parametrize("name", ["smooth", "forward"])
def test_gradients_are_the_servers_if_it_has_them(url, name):
    model = lr.Model(lr.UMBridge(url, name), UNIFORM[:2], start=[2.0])
    costs, states, vjp = model.run_adjoint(model.start, torch.tensor([[0.5, 1.0]]).double())
    assert model.by_differences == (name == "forward")
    assert (float(costs), float(states)) == (2.25, 1.5)
    assert float(vjp(torch.ones(1), torch.full((1, 1), 10.0))) == pytest.approx(13)


def test_gradients_keep_their_rows(url):
    u, p = torch.tensor([[2.0], [3.0], [4.0]]), torch.ones(3, 2)
    _, vjp = lr.UMBridge(url, "smooth")._adjoint()(u, p)
    weights = torch.tensor([1.0, 0.0, 2.0]), torch.tensor([[0.0], [5.0], [1.0]])
    assert vjp(weights).tolist() == [[2], [5], [13]]


def test_other_sizes_and_names_are_refused_at_once(url):
    with pytest.raises(ValueError, match=r"sizes \[1, 2\], but there are 2 parameters"):
        lr.surrogate(lr.UMBridge(url), UNIFORM[:2])
    with pytest.raises(ValueError, match=r"'backward'.*forward"):
        lr.UMBridge(url, "backward")


def test_a_server_that_dies_loses_no_run(tmp_path):
    options = {"on_failure": "skip", "cache": tmp_path / "runs.db"}
    with served() as address:
        model = lr.UMBridge(address, config={"after": 20}, workers=1)
        with pytest.raises(ConnectionError, match="is down") as raised:
            lr.surrogate(model, UNIFORM, **options)
    assert len(raised.value.runs[0]) in (20, 21)
    with pytest.raises(ConnectionError, match="is down"):
        lr.UMBridge(address)

    def local(p):
        return torch.stack([(p[:, 0] - p[:, 1] * p[:, 2]) ** 2, p[:, 0] - p[:, 1]], 1)

    resumed = lr.surrogate(local, UNIFORM, **options)
    assert resumed.evaluations == len(resumed.points) - len(raised.value.runs[0])


def test_each_output_may_have_its_own_threshold():
    s = lr.surrogate(lambda p: p * torch.tensor([1.0, 1e6]), [scipy.stats.uniform()] * 2)
    assert s.exceedance([0.5, 7.5e5]).tolist() == pytest.approx([0.5, 0.25], abs=1e-3)


def test_every_kind_of_failure_is_told_with_the_names_of_the_parameters():
    def model(point):
        raise (RuntimeError("diverged") if point[0] > 0.2 else NameError("typo"))

    with pytest.raises(lr.ModelError, match=r"\{'load': 0\.\d+\}.*diverged.*NameError: typo"):
        lr.surrogate(lr.Simulator(model, False), {"load": scipy.stats.uniform()}, on_failure="skip")
