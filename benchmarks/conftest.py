"""Times each case for each library, checks its result, and prints one table."""

import ctypes
import gc
import importlib
import math
import os
import platform
import threading
import time
from collections import defaultdict

import psutil
import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode

from torchlr.running.tables import format_table

RESULTS = defaultdict(dict)
SECONDS_FOR_EACH = 1.0
DEVICE = os.environ.get("TORCHLR_DEVICE", "cpu")


@pytest.fixture
def device():
    """Where our side of the kernels' benchmark runs. The peers stay on the CPU."""
    try:
        return torch.zeros(1, dtype=torch.float64, device=DEVICE).device
    except (AssertionError, RuntimeError, TypeError) as error:
        pytest.skip(f"there is no device {DEVICE} with double precision: {error}")


def finished(call):
    """The call, which also waits for the device to end its work."""

    def waiting():
        result = call()
        torch.get_device_module(DEVICE).synchronize()
        return result

    return waiting


def _qr(shape, mode="reduced", **_):
    *batch, m, n = shape
    k = min(m, n)
    return math.prod(batch) * (2 * m * n * k - 2 * k**3 // 3) * (1 if mode == "r" else 2)


def _svd(shape, *_, **__):
    return 6 * math.prod(shape) * min(shape[-2:]) + 11 * min(shape[-2:]) ** 3


def operations(call):
    """The floating-point operations of the matrix products, QRs and SVDs of a call."""
    formulas = {torch.ops.aten.linalg_qr: _qr, torch.ops.aten._linalg_svd: _svd}
    with FlopCounterMode(display=False, custom_mapping=formulas) as counter:
        call()
    return counter.get_total_flops()


def gemm_rate():
    size = 1500 if DEVICE == "cpu" else 6000
    a, times = torch.ones(size, size, dtype=torch.float64, device=DEVICE), []
    for _ in range(5):
        start = time.perf_counter()
        finished(lambda: a @ a)()
        times.append(time.perf_counter() - start)
    return 2 * len(a) ** 3 / min(times)


def watched(call):
    """The result of a call, its time, and the most memory that it held above what was held
    before."""
    gc.collect()
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
    process, done = psutil.Process(), threading.Event()
    held = [process.memory_info().rss]

    def watch():
        while not done.wait(0.002):
            held.append(process.memory_info().rss)

    (watcher := threading.Thread(target=watch)).start()
    start = time.perf_counter()
    try:
        result = call()
    finally:
        done.set()
        watcher.join()
    return result, time.perf_counter() - start, max(*held, process.memory_info().rss) - held[0]


@pytest.fixture
def measure(benchmark, device):
    """`prepare(module)` returns the call to time. `judge(result)` gives its error and rank."""

    def run(case, name, prepare, judge, tolerance):
        library = name.split()[0]
        try:
            module = importlib.import_module(library)
        except ImportError:
            RESULTS[case][name] = None
            pytest.skip(f"{library} is absent")
        call, benchmark.group = finished(prepare(module)), case
        result, seconds, peak = watched(call)
        error, rank = judge(result)
        del result
        rounds = max(1 if seconds > 2 else 3, min(200, int(SECONDS_FOR_EACH / seconds)))
        benchmark.pedantic(call, rounds=rounds)
        RESULTS[case][name] = benchmark.extra_info = {
            "seconds": min(seconds, benchmark.stats.stats.min),
            "peak_bytes": peak,
            "error": error,
            "rank": rank,
            "meets": error <= tolerance,
            "operations": operations(call) if library == "torchlr" else None,
        }
        assert error <= tolerance or library != "torchlr"

    return run


def pytest_terminal_summary(terminalreporter):
    if not any(any(entries.values()) for entries in RESULTS.values()):
        return
    rate, rows = gemm_rate(), []
    for case, entries in RESULTS.items():
        first = next(iter(entries.values()))
        for k, (name, found) in enumerate(entries.items()):
            cells = ["absent"]
            if found:
                share = found["operations"] and found["operations"] / found["seconds"] / rate
                cells = [
                    f"{1e3 * found['seconds']:,.1f} ms",
                    f"{found['seconds'] / first['seconds']:.2f}×",
                    f"{found['peak_bytes'] / 1e6:,.0f} MB",
                    f"{found['error']:.1e}" + ("" if found["meets"] else " misses"),
                    str(found["rank"] or ""),
                    f"{share:.0%}" if share else "",
                ]
            rows.append(["" if k else case, name, *cells])
    header = ["case", "method", "time", "ratio", "memory", "error", "rank", "of GEMM"]
    terminalreporter.write_line(format_table(header, rows, text=2))
    place = f"{torch.get_num_threads()} threads" if DEVICE == "cpu" else DEVICE
    terminalreporter.write_line(f"GEMM: {rate / 1e9:.0f} GFlop/s in float64 on {place}")
