"""A UM-Bridge server on loopback, at the port that is its argument."""

import functools
import math
import os
import signal
import sys
import threading
import time

import umbridge


class Model(umbridge.Model):
    """(u − a b)², and u − a. `config` makes it slow, fail, or end the server after so many runs."""

    runs, open, lock = 0, 0, threading.Lock()

    def get_input_sizes(self, config):
        return [1, 2]

    def get_output_sizes(self, config):
        return [1, 1]

    def supports_evaluate(self):
        return True

    def supports_gradient(self):
        return self.name == "smooth"

    def __call__(self, parameters, config):
        (u,), (a, b) = parameters
        with self.lock:
            self.runs, self.open = self.runs + ("after" in config), self.open + 1
        if self.runs > config.get("after", math.inf):
            os.kill(os.getpid(), signal.SIGKILL)
        time.sleep(config.get("seconds", 0))
        with self.lock:
            others, self.open = self.open, self.open - 1
        if a > config.get("limit", math.inf):
            raise ArithmeticError("diverged")
        return [[(u - a * b) ** 2], [others if "seconds" in config else u - a]]

    def gradient(self, out_wrt, in_wrt, parameters, sens, config):
        (u,), (a, b) = parameters
        assert in_wrt == 0
        return [sens[0] * (2 * (u - a * b) if out_wrt == 0 else 1.0)]


web = umbridge.um.web
web.run_app = functools.partial(web.run_app, host="127.0.0.1")
umbridge.serve_models([Model("smooth"), Model("forward")], int(sys.argv[1]), max_workers=4)
