"""A study's folder: `study.json`, and one `.npz` file for each finished batch.

Every batch repeats the contents of `study.json`, so that any one file can be lost.
"""

import contextlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from spatialjax.core.errors import InputError, StoreWarning, listing, warn
from spatialjax.core.files import atomic, user_path, write_new, write_text
from spatialjax.montecarlo.batch import Batch
from spatialjax.montecarlo.fingerprint import Identity
from spatialjax.montecarlo.outputs import Output

VERSION = 1
_KIND, _MANIFEST = "spatialjax study", "study.json"


class _Damaged(Exception):
    """A file is not as it was written."""


def _encoded(identity: Identity) -> str:
    outputs = {name: output._asdict() for name, output in identity.outputs.items()}
    return json.dumps({"format": _KIND, "version": VERSION} | identity._asdict() | {"outputs": outputs})


def _decoded(text: str | bytes, path: Path) -> Identity:
    try:
        found = json.loads(text)
        if found["format"] != _KIND:
            raise _Damaged("it describes no study")
        if found["version"] <= VERSION:
            outputs = {
                name: Output(tuple(map(int, one["shape"])), np.dtype(one["dtype"]).name)
                for name, one in found["outputs"].items()
            }
            return Identity(int(found["seed"]), outputs, *(str(found[name]) for name in Identity._fields[2:]))
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise _Damaged(repr(error)) from None
    raise InputError(
        f"{path} has format version {found['version']}, and this spatialjax reads up to {VERSION}. Upgrade "
        "spatialjax to use it."
    )


def _read(path: Path) -> tuple[Identity, Batch]:
    with path.open("rb") as file:
        try:
            with np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
        except MemoryError:
            raise
        # A zip's checksums find damage anywhere, and each place has its own kind of exception.
        except Exception as error:
            raise _Damaged(repr(error)) from None
    try:
        identity = _decoded(arrays["study"].item(), path)
        values = {name: arrays[f"values.{name}"] for name in identity.outputs}
        errors = {int(number): text for number, text in json.loads(arrays["errors"].item()).items()}
        return identity, Batch(int(arrays["start"]), values, arrays["status"], arrays["seconds"], errors)
    except KeyError as error:
        raise _Damaged(f"it lacks {error}") from None


class Store:
    """`identity` is that of the study in the folder, or None if it holds none yet."""

    def __init__(self, folder: Any) -> None:
        if not isinstance(folder, str | os.PathLike) or not str(folder):
            raise InputError(f"A store is the path of a folder, not {folder!r}.")
        self.folder = user_path(folder)
        self.waiting: list[Batch] = []
        self._complained = False
        if self.folder.exists() and not self.folder.is_dir():
            raise InputError(f"{self.folder} is a file, and a store is a folder. Choose another path.")
        self.identity = self._identify()

    def _files(self) -> list[Path]:
        return sorted(self.folder.glob("batch-*.npz"))

    def _identify(self) -> Identity | None:
        manifest = self.folder / _MANIFEST
        with contextlib.suppress(FileNotFoundError, _Damaged):
            return _decoded(manifest.read_bytes(), manifest)
        for path in self._files():
            with contextlib.suppress(_Damaged):
                identity = _read(path)[0]
                warn(f"{manifest} is missing or damaged, so its copy in {path.name} is used.", StoreWarning)
                return identity
        if others := sorted(
            path.name for path in self.folder.glob("[!.]*") if path != manifest or path.stat().st_size
        ):
            raise InputError(
                f"{self.folder} holds {listing(others, 3)}, but no study that can be read. Choose a new or "
                "empty folder."
            )
        return None

    def claim(self, identity: Identity) -> None:
        """Mark a new folder as this study's. If another process did so first, `identity` is that study's."""
        manifest = self.folder / _MANIFEST
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            if self.identity is None:
                write_new(manifest, _encoded(identity) + "\n")
                self.identity = self._identify() or identity
            if not manifest.exists() or manifest.read_bytes() != (_encoded(self.identity) + "\n").encode():
                write_text(manifest, _encoded(self.identity) + "\n")
        except OSError as error:
            raise InputError(
                f"Cannot write to {self.folder}: {error.strerror}. Free some space, or choose another folder."
            ) from None

    def batches(self, set_aside: bool = False) -> Iterator[Batch]:
        """Yield the intact batches. Damaged ones are named in a warning, and with `set_aside` renamed."""
        damaged = []
        for path in self._files():
            try:
                identity, batch = _read(path)
            except _Damaged:
                damaged.append(path)
                continue
            if identity != self.identity:
                raise InputError(f"{path} belongs to another study than its folder. Move it away.")
            yield batch
        for path in damaged if set_aside else ():
            with contextlib.suppress(OSError):
                path.replace(path.with_suffix(".damaged"))
        if damaged:
            fate = "run again, and the files now end in .damaged" if set_aside else "left out"
            names = listing(path.name for path in damaged)
            warn(
                f"Truncated or damaged in {self.folder}: {names}. Those replications are {fate}. All other "
                "batches are intact.",
                StoreWarning,
            )

    def write(self, batch: Batch) -> None:
        assert self.identity is not None
        arrays: dict[str, Any] = {f"values.{name}": values for name, values in batch.values.items()}
        arrays |= {"start": batch.start, "status": batch.status, "seconds": batch.seconds}
        arrays |= {"study": _encoded(self.identity).encode(), "errors": json.dumps(batch.errors).encode()}
        with atomic(self.folder / f"batch-{batch.start:010d}-{batch.numbers[-1]:010d}.npz") as file:
            np.savez(file, **arrays)

    def _flush(self) -> OSError | None:
        try:
            while self.waiting:
                self.write(self.waiting[-1])
                self.waiting.pop()
        except OSError as error:
            return error
        return None

    def keep(self, batch: Batch) -> None:
        """Write a batch. If the disk refuses, it waits in memory and is tried again with each later one."""
        self.waiting.append(batch)
        if (error := self._flush()) and not self._complained:
            self._complained = True
            warn(
                f"Cannot write to {self.folder}: {error.strerror}. The batches there are safe. The study "
                "continues in memory, and is written as soon as that works again.",
                StoreWarning,
            )

    def close(self) -> None:
        if error := self._flush():
            count = sum(len(batch.status) for batch in self.waiting)
            warn(
                f"{count} finished replications are not in {self.folder}: {error.strerror}. The result holds "
                "them, and `study.save(folder)` writes them once there is room.",
                StoreWarning,
            )
