"""The bytes of a file, which may be compressed or lie in a zip archive."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from spatialjax.core.checks import choose
from spatialjax.core.errors import InputError, listing
from spatialjax.io.reading import limits

_COMPRESSIONS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh9": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
# Workbooks are zip archives too, which these members give away.
_WORKBOOK_PARTS = {"[Content_Types].xml", "mimetype"}
ZIPPED_SHAPES = ".shp.zip"


class File(NamedTuple):
    """A file's contents.

    Attributes:
        name: How messages name it.
        suffix: The extension in lower case, less any for compression.
        member: The file within a zip archive that was chosen, if it came from one.
    """

    name: str
    suffix: str
    content: bytes
    member: str | None = None


def _at_most(stream: IO[bytes] | io.BufferedIOBase, path: Path) -> bytes:
    if len(content := stream.read(limits.MOST_BYTES + 1)) > limits.MOST_BYTES:
        raise InputError(
            f"{path} unpacks to more than the limit of {limits.MOST_BYTES / 1e6:,.0f} MB. Keep only what "
            "you need."
        )
    if not content:
        raise InputError(f"{path} is empty.")
    return content


def _member(archive: zipfile.ZipFile, path: Path, chosen: Any) -> File:
    names = [
        one.filename for one in archive.infolist() if not one.is_dir() and "__MACOSX" not in one.filename
    ]
    if sum(one.file_size for one in archive.infolist()) <= 4 * limits.MOST_BYTES and chosen is None:
        shapes = [name for name in names if name.lower().endswith(".shp")]
        chosen = shapes[0] if len(shapes) == 1 else None
    if chosen is None:
        # The World Bank packs its notes beside the data.
        data = [
            name for name in names if not PurePosixPath(name).name.lower().startswith(("metadata", "readme"))
        ]
        if len(data) != 1:
            raise InputError(f"{path} holds the files {listing(data or names)}. Choose one with sheet=.")
        chosen = data[0]
    suffix = PurePosixPath(choose("file in the archive:", chosen, names)).suffix.lower()
    if suffix == ".shp":
        return File(str(path), ZIPPED_SHAPES, b"", chosen)
    with archive.open(chosen) as stream:
        return File(f"{path} ({chosen})", suffix, _at_most(stream, path), chosen)


def opened(path: Any, member: Any = None, most_bytes: int | None = None) -> File:
    """The file, unpacked if its first bytes show gzip, bzip2, xz or a zip archive that is no workbook."""
    path = limits.existing(path, most_bytes)
    with path.open("rb") as stream:
        start = stream.read(8)
    try:
        for mark, unpack in _COMPRESSIONS.items():
            if start.startswith(mark):
                with unpack(path) as packed:
                    return File(str(path), Path(path.stem).suffix.lower(), _at_most(packed, path))
        if start.startswith(b"PK\x03\x04") and (path.suffix.lower() == ".zip" or zipfile.is_zipfile(path)):
            with zipfile.ZipFile(path) as archive:
                if not _WORKBOOK_PARTS & set(archive.namelist()):
                    return _member(archive, path, member)
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} cannot be unpacked ({error}). Download it again.") from None
    return File(str(path), path.suffix.lower(), path.read_bytes())
