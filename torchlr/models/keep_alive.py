"""HTTP connections that wait for any time, and yet notice that the other machine has vanished."""

import socket
from typing import Any

import requests
from requests.adapters import HTTPAdapter

_PROBES = 3
_LONGEST_PAUSE = 32767  # Seconds between probes. Linux takes no more.


def send(url: str, body: str | None, timeout: float) -> requests.Response | None:
    """Post JSON, or get the address if there is none.

    The connection is closed afterwards, since an idle one may hold a thread of the server.

    Returns:
        The response, or None if no connection came about in time, so that nothing was sent.

    Raises:
        OSError: if the connection is refused or breaks.
    """
    with requests.Session() as session:
        for scheme in ("http://", "https://"):
            session.mount(scheme, _ProbingAdapter(timeout))
        method, headers = "GET" if body is None else "POST", {"Content-Type": "application/json"}
        try:
            return session.request(method, url, data=body, headers=headers, timeout=(timeout, None))
        except requests.ConnectTimeout:
            return None


class _ProbingAdapter(HTTPAdapter):
    """Its connections break once the machine at their other end is gone for `timeout` seconds."""

    def __init__(self, timeout: float) -> None:
        pause = min(max(int(timeout / (_PROBES + 1)), 1), _LONGEST_PAUSE)
        settings = {
            "TCP_NODELAY": 1,
            "TCP_KEEPIDLE": pause,
            "TCP_KEEPALIVE": pause,  # The name of TCP_KEEPIDLE on macOS.
            "TCP_KEEPINTVL": pause,
            "TCP_KEEPCNT": _PROBES,
        }
        self._socket_options = [(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)] + [
            (socket.IPPROTO_TCP, getattr(socket, name), value)
            for name, value in settings.items()
            if hasattr(socket, name)
        ]
        super().__init__()

    def init_poolmanager(self, *arguments: Any, **options: Any) -> None:
        super().init_poolmanager(*arguments, socket_options=self._socket_options, **options)

    def proxy_manager_for(self, proxy: str, **options: Any) -> Any:
        return super().proxy_manager_for(proxy, socket_options=self._socket_options, **options)
