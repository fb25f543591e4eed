"""The file of a saved result: a zip archive of `result.json` and NumPy arrays."""

import io
import json
import os
import zipfile
import zlib
from collections.abc import Sequence
from importlib import metadata
from typing import Any

import numpy as np

from spatialjax.core.errors import InputError
from spatialjax.core.files import atomic, user_path
from spatialjax.core.memory import require_memory
from spatialjax.io.reading.limits import existing
from spatialjax.io.saving.schema import VERSION
from spatialjax.io.saving.tree import Decoder, Encoder, Unknown

_FORMAT, _TREE = "spatialjax result", "result.json"
_MOST_BYTES = 10**12


def _release() -> str | None:
    try:
        return metadata.version("spatialjax")
    except metadata.PackageNotFoundError:
        return None


class Saved:
    """A result that `sj.load` reads back."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Save the result to one file, which `sj.load` reads back.

        The file of a fit also holds its model and data. An interrupted write leaves no partial file.

        Args:
            path: The file, such as "fit.sjx". An existing one is replaced.

        Examples:
            >>> import tempfile
            >>> bands = sj.Bands(0.5, 0.3, 0.7, level=0.9, name="rho")
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     bands.save(f"{folder}/rho.sjx")
            ...     sj.load(f"{folder}/rho.sjx").upper
            0.7
        """
        if not isinstance(path, str | os.PathLike) or user_path(path).is_dir():
            raise InputError(f"save takes the path of a file, such as 'fit.sjx', not {str(path)!r}.")
        path = user_path(path)
        if not path.parent.is_dir():
            raise InputError(f"The folder {path.parent} does not exist. Create it, or choose another path.")
        encode = Encoder()
        tree = {"format": _FORMAT, "version": VERSION, "written_by": _release(), "result": encode(self)}
        with (
            atomic(path) as file,
            zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        ):
            archive.writestr(_TREE, json.dumps(tree, allow_nan=False))
            for name, array in encode.arrays.items():
                with archive.open(name, "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)


def read(path: Any, models: Sequence[Any]) -> tuple[Any, Decoder]:
    """The result, and the decoder that knows its parts."""
    path = existing(path, _MOST_BYTES)
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            raise InputError(f"{path} is no saved result of spatialjax. For data, use sj.read_panel.")
        try:
            with zipfile.ZipFile(file) as archive:
                size = sum(member.file_size for member in archive.infolist())
                require_memory(size / 4, f"Loading {path}", "Use a larger machine.")
                tree = json.loads(archive.read(_TREE)) if _TREE in archive.namelist() else {}
                if tree.get("format") != _FORMAT:
                    raise InputError(f"{path} is no saved result of spatialjax. For data, use sj.read_panel.")
                if tree["version"] > VERSION:
                    raise InputError(
                        f"{path} has format version {tree['version']}, from spatialjax "
                        f"{tree.get('written_by')}, and this one reads up to version {VERSION}. Upgrade "
                        "spatialjax to open it."
                    )
                # Reading a member whole checks its checksum.
                decode = Decoder(
                    lambda name: np.lib.format.read_array(io.BytesIO(archive.read(name))),
                    models,
                    tree["version"],
                )
                return decode(tree["result"]), decode
        except InputError:
            raise
        except Unknown as part:
            raise InputError(
                f"{path} holds {part}, which this release does not know. It was written by spatialjax "
                f"{tree.get('written_by')}. Upgrade spatialjax to open it."
            ) from None
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            OSError,
            LookupError,
            ValueError,
            TypeError,
            AttributeError,
            RuntimeError,
            MemoryError,
        ) as error:
            raise InputError(f"{path} is truncated or damaged ({error!r}). Copy or save it again.") from None
