"""Timing, memory, calls to R, and the wording of the benchmark's rows."""

import shutil
import subprocess
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

ROUNDS = 3
LONG_ROUND = 12  # Seconds.


class Missing(Exception):
    """A peer is not installed, or did not answer."""


class Other(NamedTuple):
    """What a job is compared with. `measure` returns its time. A peer does the same work, and a yardstick does not."""

    name: str
    measure: Callable[[], float]
    is_peer: bool


class Row(NamedTuple):
    task: str
    seconds: float
    remarks: list[str]

    def cells(self):
        return self.task, _time(self.seconds), "<br>".join(self.remarks)


def seconds(function, budget=0.5, clock=time.process_time):
    """Return the median CPU time of a call, after one to warm up unless that alone takes the budget."""
    times = []
    while sum(times) < budget or (len(times) < 4 and times[0] < 3 * budget):
        start = clock()
        function()
        times.append(clock() - start)
    return float(np.median(times[1:] or times))


def peak_bytes(function):
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def r_seconds(packages, frame, setup, call):
    """Time an R expression on `frame`, which it sees as `d`, in the same way as `seconds`."""
    if not shutil.which("Rscript"):
        raise Missing("R is not installed")
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(Path(folder, "rows.csv"), index=False)
        Path(folder, "time.R").write_text(f"""
            for (p in strsplit("{packages}", " ")[[1]]) if (!require(p, character.only = TRUE)) quit(status = 3)
            d <- read.csv("rows.csv")
            {setup}
            times <- c()
            while (sum(times) < 1 || (length(times) < 4 && times[1] < {LONG_ROUND})) {{
                start <- Sys.time()
                {call}
                times <- c(times, as.numeric(Sys.time() - start, units = "secs"))
            }}
            cat("\\n", median(tail(times, max(length(times) - 1, 1))))
        """)
        try:
            done = subprocess.run(["Rscript", "time.R"], cwd=folder, capture_output=True, text=True, timeout=120)
        except subprocess.TimeoutExpired as error:
            raise Missing("R gave no answer in 120 s") from error
    if done.returncode:
        raise Missing(f"R lacks one of: {packages}" if done.returncode == 3 else f"R failed: {done.stderr[-200:]!r}")
    return float(done.stdout.split()[-1])


def _time(value):
    """Write a time in seconds or milliseconds, joined to its unit so that a narrow column does not part them."""
    return f"{figure(value)}\N{NO-BREAK SPACE}s" if value >= 1 else f"{figure(value * 1e3)}\N{NO-BREAK SPACE}ms"


def figure(value):
    """Write a number to two digits, or from 100 to the nearest whole number. The machine allows no more."""
    return f"{value:,.0f}" if value >= 9.95 else f"{value:#.2g}"


def _comparison(own, other, theirs):
    if figure(max(own / theirs, theirs / own)) == "1.0":
        return f"Level with {other.name}"
    if other.is_peer:
        ratio = f"{figure(theirs / own)} times faster" if own <= theirs else f"{figure(own / theirs)} times slower"
        return f"{ratio} than {other.name} ({_time(theirs)})"
    return f"{figure(own / theirs)} {'times' if own >= theirs else 'of'} the time of {other.name}"


def peer(name, function):
    return Other(name, partial(seconds, function), is_peer=True)


def r_peer(name, packages, frame, setup, call):
    return Other(name, partial(r_seconds, packages, frame, setup, call), is_peer=True)


def yardstick(name, job):
    """Compare with a function, or with the time in a row that has been measured already."""
    return Other(name, (lambda: job.seconds) if isinstance(job, Row) else partial(seconds, job), is_peer=False)


def in_turn(*measures):
    """Take some measurements in turn, for three rounds or a single long one. Return the median of each.

    One that is missing gives its reason in place of a time.
    """

    def attempt(measure):
        try:
            return measure()
        except Missing as reason:
            return reason

    start = time.perf_counter()
    rounds = [list(map(attempt, measures))]
    if time.perf_counter() - start < LONG_ROUND:
        rounds += [list(map(attempt, measures)) for _ in range(ROUNDS - 1)]
    by_measure = zip(*rounds, strict=True)
    return [next((t for t in times if isinstance(t, Missing)), None) or float(np.median(times)) for times in by_measure]


def measured(task, measure, *others, remark=None):
    """Return the row of a job whose time `measure` returns. That one time serves all its comparisons."""
    own, *times = in_turn(measure, *(other.measure for other in others))
    remarks = [
        f"{other.name}: not measured, as {theirs}" if isinstance(theirs, Missing) else _comparison(own, other, theirs)
        for other, theirs in zip(others, times, strict=True)
    ]
    return Row(task, own, remarks + ([remark] if remark else []))


def timed(task, function, *others, remark=None):
    return measured(task, partial(seconds, function), *others, remark=remark)


def memory(function, rows=None):
    """Describe a job's peak of extra memory, for each row of its data if their number is given."""
    used = peak_bytes(function)
    return f"Memory: {used / 1e6:,.0f} MB" if rows is None else f"Memory: {used / rows:,.0f} bytes a row"
