"""What the toolbox's benchmarks share."""

import time

import threadpoolctl
import torch

from torchlr.running.tables import format_table


def timed(function, *args, repeats=3, **options):
    """The result, and the least processor time of some calls. A slow call is made once. From now on
    there is one thread, as idle ones would count too."""
    torch.set_num_threads(1)
    threadpoolctl.threadpool_limits(1)  # At each call, as a peer may have loaded a BLAS since.
    times = []
    while len(times) < repeats and sum(times) < 5:
        start = time.process_time()
        result = function(*args, **options)
        times.append(time.process_time() - start)
    return result, min(times)


def show(title, header, rows, text=1):
    print(f"\n{title}\n{format_table(header, rows, text=text)}", flush=True)
