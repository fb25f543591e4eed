"""Timing, memory and reporting for the benchmarks."""

import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def medians(*functions: Callable[[], Any], seconds: float = 4.0) -> list[float]:
    """Median seconds per call. The functions take turns, so that a busy spell slows all alike."""
    for function in functions:
        jax.block_until_ready(function())
    times: list[list[float]] = [[] for _ in functions]
    end = time.perf_counter() + seconds
    while time.perf_counter() < end or min(map(len, times)) < 3:
        for function, record in zip(functions, times, strict=True):
            turn = time.perf_counter() + 0.05
            while True:
                begin = time.perf_counter()
                jax.block_until_ready(function())
                record.append(time.perf_counter() - begin)
                if time.perf_counter() > turn:
                    break
    return [float(np.median(record)) for record in times]


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    """The result of one call, and its seconds."""
    begin = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - begin


def in_new_process(module: str, function: str, *arguments: Any, cache: str = "") -> dict[str, Any]:
    """Call a function that returns a dict in a fresh interpreter, adding its peak memory.

    It finds no compiled code, unless it is given the folder of a `cache`.
    """
    environment = os.environ | {"SPATIALJAX_CACHE": cache}
    code = f"from benchmarks import harness, {module}; harness.emit({module}.{function}(*{arguments!r}))"
    output = subprocess.run(
        [sys.executable, "-c", code], check=True, stdout=subprocess.PIPE, text=True, env=environment
    ).stdout
    return json.loads(output.splitlines()[-1])


def emit(result: dict[str, Any]) -> None:
    """Hand a child's result to `in_new_process`."""
    try:
        # On Linux ru_maxrss starts from the parent's size, and VmHWM does not.
        with open("/proc/self/status") as status:
            peak = next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024
    except OSError:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(json.dumps(result | {"gigabytes": peak / 1e9}))


def report(name: str, result: str) -> None:
    """Print one measurement as a row of a Markdown table."""
    print(f"| {name} | {result} |", flush=True)
