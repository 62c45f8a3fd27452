"""UM-Bridge servers that are busy, behind a gateway, or gone."""

import contextlib
import ctypes
import json
import logging
import pickle
import socket
import struct
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
import torch

import torchlr as lr
from torchlr import watching
from torchlr.models import keep_alive, um_bridge_client

PATIENCE = 60  # Seconds after which a broken test ends. No passing test waits for them.
DESCRIPTION = {
    "/Info": {"protocolVersion": 1.0, "models": ["forward"]},
    "/ModelInfo": {"support": {"Evaluate": True}},
    "/InputSizes": {"inputSizes": [1]},
    "/OutputSizes": {"outputSizes": [1]},
}


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers.get("Content-Length", 0))) or "{}")
        self.server.seen.append((self.path, body))
        self.x = body["input"][0][0] if "input" in body else None
        usual = DESCRIPTION.get(self.path) or {"output": [[2 * self.x]]}
        status, text = self.server.intercept(self) or (200, json.dumps(usual))
        if status:
            self.send_response(status)
            self.send_header("Content-Length", str(len(text)))
            self.end_headers()
            self.wfile.write(text.encode())

    do_GET = do_POST

    def log_message(self, *arguments):
        pass


class PooledServer(HTTPServer):
    """Doubles its input, on a fixed pool of threads as UM-Bridge's server in C++ does.

    `intercept` gets each request first. It may wait, and may return a status and a text. With the
    status None the connection is closed without an answer.
    """

    request_queue_size = 64

    def __init__(self, intercept, threads):
        super().__init__(("127.0.0.1", 0), Handler)
        self.intercept, self.pool, self.seen = intercept, ThreadPoolExecutor(threads), []
        self.url = f"http://127.0.0.1:{self.server_port}"

    def process_request(self, request, address):
        def serve():
            with request, contextlib.suppress(ConnectionError):
                self.finish_request(request, address)

        self.pool.submit(serve)

    @property
    def runs(self):
        return sorted(body["input"][0][0] for path, body in self.seen if path == "/Evaluate")


@contextlib.contextmanager
def served(intercept=lambda request: None, threads=4):
    with PooledServer(intercept, threads) as server, server.pool:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield server
        finally:
            server.shutdown()


@pytest.fixture(autouse=True)
def without_a_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")


@pytest.fixture
def overdue():
    """An event that is set once the client reports that the time-out has passed in silence."""
    event, handler = threading.Event(), logging.Handler()
    handler.emit = lambda record: "answered nothing" in record.getMessage() and event.set()
    logging.getLogger("torchlr").addHandler(handler)
    yield event
    logging.getLogger("torchlr").removeHandler(handler)


def column(count):
    return np.arange(float(count))[:, None]


def until_raised(kind, results, match=None):
    """The results that are handed over before an error."""
    handed = []
    with pytest.raises(kind, match=match):
        handed.extend(results)
    return sorted(handed)


def test_a_server_whose_threads_are_all_busy_is_waited_for(overdue):
    def slow(request):
        if request.x is not None:
            overdue.wait(PATIENCE)

    with served(slow, threads=2) as server:
        values = lr.UMBridge(server.url, workers=4, timeout=0.5)(column(6))
    assert overdue.is_set()
    assert values.tolist() == [0, 2, 4, 6, 8, 10]
    assert server.runs == [0, 1, 2, 3, 4, 5]


def test_a_load_balancer_is_asked_for_the_sizes_together_and_once(overdue):
    queued = threading.Barrier(2, timeout=PATIENCE)

    def balancer(request):
        if request.path.endswith("Sizes"):
            queued.wait()
            overdue.wait(PATIENCE)

    with served(balancer) as server:
        model = lr.UMBridge(server.url, timeout=0.5)
        assert overdue.is_set()
        assert pickle.loads(pickle.dumps(model))(column(2)).tolist() == [0, 2]
    assert sorted(path for path, _ in server.seen) == sorted([*DESCRIPTION, *["/Evaluate"] * 2])


def test_a_connection_that_is_not_taken_is_tried_again_while_another_is_open(monkeypatch):
    send, refused, slot = keep_alive.send, threading.Semaphore(0), threading.Lock()

    def one_at_a_time(url, body, timeout):
        if not url.endswith("Evaluate"):
            return send(url, body, timeout)
        if not slot.acquire(blocking=False):
            refused.release()
            return None
        try:
            for _ in range(0 if server.runs else 3):
                refused.acquire(timeout=PATIENCE)
            return send(url, body, timeout)
        finally:
            slot.release()

    monkeypatch.setattr(keep_alive, "send", one_at_a_time)
    with served() as server:
        assert lr.UMBridge(server.url, workers=4)(column(5)).tolist() == [0, 2, 4, 6, 8]
    assert server.runs == [0, 1, 2, 3, 4]


def drop_packets(connection):
    """Make one of our sockets deaf, as if its machine were switched off."""
    attach_filter, return_zero = 26, ctypes.create_string_buffer(struct.pack("HBBI", 6, 0, 0, 0))
    program = struct.pack("HP", 1, ctypes.addressof(return_zero))
    connection.setsockopt(socket.SOL_SOCKET, attach_filter, program)


@pytest.fixture
def packet_filters():
    if sys.platform != "linux":
        pytest.skip("packet filters need Linux")
    with socket.create_server(("127.0.0.1", 0)) as listener:
        drop_packets(listener)
        with (
            contextlib.suppress(TimeoutError),
            socket.create_connection(listener.getsockname(), 0.2),
        ):
            pytest.skip("this kernel ignores packet filters")


@pytest.mark.usefixtures("packet_filters")
def test_a_machine_that_vanishes_during_a_run_is_noticed():
    noticed = threading.Event()

    def vanish(request):
        if request.x == 2:
            request.connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
            drop_packets(request.connection)
            noticed.wait(PATIENCE)

    with served(vanish) as server:
        model = lr.UMBridge(server.url, workers=1, timeout=1)
        assert until_raised(ConnectionError, model._each(column(5)), "is down") == [(0, 0), (1, 2)]
        noticed.set()


@pytest.mark.usefixtures("packet_filters")
def test_a_machine_that_vanishes_between_runs_is_noticed():
    with served() as server:
        model = lr.UMBridge(server.url, timeout=0.5)
        drop_packets(server.socket)
        with pytest.raises(ConnectionError, match=r"no connection for timeout=0\.5 s"):
            model(column(20))


@pytest.mark.parametrize(
    ("status", "text", "message"),
    [
        (502, "<html>Bad Gateway</html>", "is down.*502"),
        (503, '{"error": {"type": "Unavailable", "message": "no backend"}}', "is down.*503"),
        (504, "", "longer than a gateway.*504"),
        (429, "", "429 Too Many Requests"),
        (404, "default backend", "404 Not Found"),
        (200, "<html>Down for maintenance</html>", "does not answer as a UM-Bridge server"),
        (400, '{"error": {"type": "ModelNotFound", "message": "gone"}}', "has lost the model"),
        (None, "", "is down"),
    ],
)
def test_an_outage_is_never_a_failed_run(status, text, message):
    def gateway(request):
        return (status, text) if len(server.runs) > 3 else None

    with served(gateway) as server:
        model = lr.UMBridge(server.url, workers=1)
        with pytest.raises(ConnectionError, match=message) as raised:
            lr.surrogate(model, [scipy.stats.uniform()], on_failure="skip")
        assert (len(raised.value.runs[0]), len(server.runs)) == (3, 4)
        with pytest.raises(ConnectionError, match=message):
            lr.UMBridge(server.url)


@pytest.mark.parametrize(
    ("status", "text", "result"),
    [
        (500, "Server got itself in trouble", "see its log"),
        (500, '{"error": {"type": "InvalidOutput", "message": "too short"}}', "too short"),
        (400, '{"error": {"type": "InvalidInput", "message": "negative"}}', "negative"),
        (200, '{"output": [[nan, -inf], [1]] }', "[ nan -inf   1.]"),
        (200, '{"output":[[null]]}', "nan"),
    ],
)
def test_a_failure_of_the_model_concerns_only_its_run(status, text, result):
    with served(lambda request: (status, text) if request.x == 1 else None) as server:
        results = dict(lr.UMBridge(server.url, workers=1)._each(column(3)))
    assert result in str(results.pop(1))
    assert results == {0: 0, 2: 4}


def test_runs_that_are_open_at_an_outage_are_waited_for(overdue):
    def gateway(request):
        if request.x == 0:
            return 503, ""
        if request.x is not None:
            overdue.wait(PATIENCE)
        return None

    with served(gateway) as server:
        model = lr.UMBridge(server.url, workers=3, timeout=0.5)
        assert until_raised(ConnectionError, model._each(column(9))) == [(1, 2), (2, 4)]
    assert server.runs == [0, 1, 2]


@pytest.mark.parametrize("kind", [KeyboardInterrupt, watching.OutOfTime])
def test_an_interruption_hands_over_what_has_arrived_and_waits_for_no_more(kind, monkeypatch):
    ended, wait = threading.Event(), um_bridge_client.wait

    def interrupted(running, *arguments):
        wait([future for future, row in running.items() if row], PATIENCE)
        raise kind(None)

    def first_is_slow(request):
        if request.x == 0:
            ended.wait(PATIENCE)

    with served(first_is_slow) as server:
        model = lr.UMBridge(server.url, workers=3)
        monkeypatch.setattr(um_bridge_client, "wait", interrupted)
        handed = until_raised(kind, model._each(column(9)))
        ended.set()
    assert handed == [(1, 2), (2, 4)]


def test_numpy_and_torch_values_in_the_config_are_sent():
    config = {
        "level": np.int64(3),
        "flags": (np.True_, None),
        "mesh": {np.int32(1): np.eye(2, dtype=np.float32), "file": Path("wing.msh")},
        "step": torch.tensor(0.5, requires_grad=True),
        "sizes": [torch.arange(2)],
    }
    with served() as server:
        lr.UMBridge(server.url, config=config)(column(1))
    sent = [json.dumps(body["config"]) for _, body in server.seen if "config" in body]
    assert sent == 3 * [
        '{"level": 3, "flags": [true, null], "mesh": {"1": [[1.0, 0.0], [0.0, 1.0]], '
        '"file": "wing.msh"}, "step": 0.5, "sizes": [[0, 1]]}'
    ]


@pytest.mark.parametrize(
    ("value", "error"), [(np.array([1j]), TypeError), ([len], TypeError), ([np.nan], ValueError)]
)
def test_a_config_that_cannot_be_sent_is_named_before_any_request(value, error):
    with served() as server, pytest.raises(error, match=r"config\['mesh'\]\[0\]"):
        lr.UMBridge(server.url, config={"mesh": value})
    assert not server.seen
