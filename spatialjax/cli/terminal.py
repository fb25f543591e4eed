"""What the commands share: their NAME=VALUE arguments, the compilation cache, and progress messages."""

import contextlib
import os
import sys
import threading
import tomllib
from collections.abc import Iterator
from typing import Any

import jax
from tqdm import tqdm

from spatialjax.core import cache
from spatialjax.core.errors import InputError


def say(text: Any, *, result: bool = False) -> None:
    """Print a `result`, or else a remark to the error stream. A closed pipe must not end the work."""
    stream = sys.stdout if result else sys.stderr
    try:
        print(text, file=stream, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def value(word: str) -> Any:
    """A number, truth value, list or table as TOML reads it. Anything else is text."""
    try:
        return tomllib.loads(f"value = {word}")["value"]
    except tomllib.TOMLDecodeError:
        return {"True": True, "False": False}.get(word.strip(), word.strip() or word)


def pairs(option: str, given: list[str], example: str) -> list[tuple[str, str]]:
    for one in given:
        if not all(one.partition("=")):
            raise InputError(f"{option} takes NAME=VALUE, as in {option} {example}, not {one!r}.")
    return [(one.partition("=")[0].strip(), one.partition("=")[2]) for one in given]


def keep_compiled_code() -> None:
    """Also keep what JAX itself compiles, as it does for a study, unless it has a cache already."""
    folder = cache.folder()
    if folder and os.access(folder, os.W_OK) and not jax.config.values["jax_compilation_cache_dir"]:
        cache.trim(folder, cache.size_limit())
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@contextlib.contextmanager
def working(doing: str) -> Iterator[None]:
    """Print the name of a step. In a terminal, also show the time that it has taken."""
    if not sys.stderr.isatty():
        say(f"{doing} ...")
        yield
        return
    over = threading.Event()

    def tick() -> None:
        while not over.wait(1):
            clock.refresh()

    with tqdm(desc=doing, bar_format="{desc} ... {elapsed}") as clock:
        threading.Thread(target=tick, daemon=True).start()
        try:
            yield
        finally:
            over.set()
