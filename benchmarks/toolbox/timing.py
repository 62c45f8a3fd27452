"""What the toolbox's benchmarks share."""

import time

from torchlr.running.tables import format_table


def timed(function, *args, repeats=3, **options):
    """The result, and the least processor time of some calls. A slow call is made once."""
    times = []
    while len(times) < repeats and sum(times) < 5:
        start = time.process_time()
        result = function(*args, **options)
        times.append(time.process_time() - start)
    return result, min(times)


def show(title, header, rows, text=1):
    print(f"\n{title}\n{format_table(header, rows, text=text)}", flush=True)
