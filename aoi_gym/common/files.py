"""Read and write files safely.

A *document* is a JSON object that we store. Its keys "format" and "version" are its *stamp*, and
the other keys are its *body*.
"""

import codecs
import csv
import gzip
import io
import json
import math
import os
import sys
import time
import uuid
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

from aoi_gym.common.aliases import Json
from aoi_gym.common.errors import InputError, printable, short_repr, warn

PathLike = str | os.PathLike[str]

# Older files need no migration: a new version only adds keys, and readers give those a default.
VERSIONS = {"problem": 4, "policy": 4, "run": 4, "results": 4, "checkpoint": 4}

# These are the limits, in bytes, on any document and on a policy file.
MAX_DOCUMENT = 512 * 2**20
MAX_POLICY = 128 * 2**20

_CHUNK = 2**20
_GZIP_SIGNATURE = b"\x1f\x8b"
_RETRY_SECONDS = (0.01, 0.03, 0.1, 0.3, 0.6, 1, 1)

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def write_atomically(path: PathLike, content: bytes) -> None:
    """Write a file so that, even after a crash, it has all of its old content or all of the new."""
    path = Path(path)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        _replace_with_retries(partial, path)
    except OSError as error:
        with suppress(OSError):
            partial.unlink()
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def _replace_with_retries(source: Path, target: Path) -> None:
    """Rename a file over another, and keep trying for about three seconds if that is refused.

    Windows refuses while another program, such as a virus scanner, has either file open.
    """
    for seconds in _RETRY_SECONDS:
        with suppress(PermissionError):
            os.replace(source, target)
            return
        time.sleep(seconds)
    os.replace(source, target)


def decode(content: bytes) -> str:
    """Decode UTF-8, UTF-16 or UTF-32 text, or else fall back on the Windows code page 1252."""
    encoding = next(
        (name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None
    )
    head = content[:400]
    if encoding is None and head.count(0) > len(head) / 4:
        # In UTF-16 without a byte order mark, every other byte of ASCII text is zero.
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if encoding:
        return content.decode(encoding, errors="replace")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")


def read_text(path: PathLike, limit: int = MAX_DOCUMENT) -> str:
    """Read a text file of at most `limit` bytes, or standard input if the path is "-".

    A gzip file is unpacked, and the limit then applies to the result too.
    """
    name = "standard input" if path == "-" else path
    try:
        with nullcontext(sys.stdin.buffer) if path == "-" else open(path, "rb") as file:
            too_large = path != "-" and os.fstat(file.fileno()).st_size > limit
            content = b"" if too_large else _read_up_to(file, limit)
        if content.startswith(_GZIP_SIGNATURE) and len(content) <= limit:
            content = _read_up_to(gzip.GzipFile(fileobj=io.BytesIO(content)), limit)
    except (gzip.BadGzipFile, zlib.error, EOFError) as error:
        raise InputError(f"{name} is a damaged gzip file: {error}") from None
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror}") from None
    if too_large or len(content) > limit:
        raise InputError(f"{name} is past the limit of {limit // 2**20} MB, unpacked")
    text = decode(content)
    if not text or text.isspace():
        raise InputError(f"{name} is empty")
    return text


def _read_up_to(file: Any, limit: int) -> bytes:
    """Read until just past the limit, in chunks, since one large read would allocate it all."""
    content = io.BytesIO()
    while content.tell() <= limit and (chunk := file.read(_CHUNK)):
        content.write(chunk)
    return content.getvalue()


def parse_json(text: str, origin: str) -> Any:
    """Parse JSON that a person may have written. A repeated key keeps its last value, and warns."""
    repeated: set[str] = set()

    def build_object(pairs: list[tuple[str, Any]]) -> Json:
        repeated.update(key for key, count in Counter(k for k, _ in pairs).items() if count > 1)
        return dict(pairs)

    value = json.loads(text, object_pairs_hook=build_object)
    if repeated:
        keys = ", ".join(map(short_repr, sorted(repeated)))
        warn(f"{origin} gives {keys} more than once; the last value is used")
    return value


def strict_json(value: Any, indent: int | None = None) -> str:
    """Encode a value as JSON that every parser accepts, with null for NaN and infinities."""

    def clean(item: Any) -> Any:
        if isinstance(item, dict):
            return {key: clean(entry) for key, entry in item.items()}
        if isinstance(item, list | tuple):
            return [clean(entry) for entry in item]
        return None if isinstance(item, float) and not math.isfinite(item) else item

    return json.dumps(clean(value), indent=indent, separators=None if indent else (",", ":"))


def stamp(kind: str, body: Json) -> Json:
    """Add the format and the current version to the body of a document."""
    return {"format": f"aoi-gym/{kind}", "version": VERSIONS[kind], **body}


def unstamp(kind: str, document: Any, path: PathLike) -> Json:
    """Return the body of a document, if it is of this kind and not from a newer release."""
    if not isinstance(document, dict) or document.get("format") != f"aoi-gym/{kind}":
        raise InputError(f"{path} is not an aoi-gym {kind} file")
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise InputError(f"{path} is damaged: its version is {short_repr(version)}")
    if version > VERSIONS[kind]:
        raise InputError(
            f"{path} has {kind} format version {version}, newer than this release's "
            f"{VERSIONS[kind]}; upgrade aoi-gym"
        )
    return {key: value for key, value in document.items() if key not in ("format", "version")}


def csv_table(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> bytes:
    """Encode a table as CSV, escaping text that a spreadsheet or a terminal would execute."""

    def cell(value: Any) -> Any:
        if isinstance(value, str):
            is_formula = value.lstrip().startswith(tuple("=+-@"))
            return "'" + printable(value) if is_formula else printable(value)
        return None if isinstance(value, float) and math.isnan(value) else value

    text = io.StringIO()
    csv.writer(text).writerows(map(cell, row) for row in [header, *rows])
    return text.getvalue().encode(errors="replace")


def write_document(path: PathLike, kind: str, body: Json) -> None:
    """Write a document atomically, unless it would be too large to read again."""
    content = (strict_json(stamp(kind, body)) + "\n").encode()
    if len(content) > _limit(kind):
        raise InputError(f"{path} would be past the limit of {_limit(kind) // 2**20} MB")
    write_atomically(path, content)


def _limit(kind: str) -> int:
    return MAX_POLICY if kind == "policy" else MAX_DOCUMENT


@contextmanager
def read_document(path: PathLike, kind: str) -> Iterator[Json]:
    """Open a document in a `with` block, which is given its body.

    If the block fails on a missing key or a wrong type, the error says that the file is damaged.
    """
    try:
        text = read_text(path, _limit(kind))
        yield unstamp(kind, json.loads(text), path)
    except MemoryError:
        raise InputError(f"{path} is too large for the memory that is free") from None
    except InputError as error:
        raise (error if str(path) in str(error) else InputError(f"{path}: {error}")) from None
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{path} is damaged ({type(error).__name__}: {error})") from None
