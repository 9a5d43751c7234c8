"""What the benchmarks share: timing, peak memory, and the printed table."""

import argparse
import multiprocessing
import statistics
import time
from concurrent.futures import ProcessPoolExecutor


def timed(function, repeats=1):
    """Return the median seconds of some calls, and the last result."""
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - started)
    return statistics.median(seconds), result


def peak_gigabytes():
    with open("/proc/self/status") as status:
        peaks = [int(line.split()[1]) for line in status if line.startswith("VmHWM")]
    return peaks[0] * 1024 / 1e9


def _measured(function, arguments):
    seconds, result = timed(lambda: function(*arguments))
    return seconds, peak_gigabytes(), result


def in_fresh_process(function, *arguments):
    """Return the seconds, the whole process's peak memory in GB, and the result."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, function, arguments).result()


def report(case, ours, baseline=None, note=""):
    ratio = f"{baseline:8.2f} s {baseline / ours:8.1f}x" if baseline else " " * 20
    print(f"{case:46}{ours:8.3f} s {ratio}  {note}", flush=True)


def main(cases):
    """Run the cases named on the command line, or all of them."""
    parser = argparse.ArgumentParser()
    parser.add_argument("case", nargs="*", help=f"any of: {', '.join(cases)}")
    print(f"{'case':46}{'ours':>10} {'baseline':>10} {'ratio':>9}")
    for name in parser.parse_args().case or cases:
        cases[name]()
