"""Reading, decoding and atomic writing of files."""

import codecs
import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import charset_normalizer

from dendropy_qbd._utils import limits
from dendropy_qbd._utils.errors import FileError

type PathLike = str | os.PathLike[str]
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]
_BLOCK_BYTES = 1 << 24


def require_size(size: int, path: PathLike) -> None:
    limits.check_limit(size, "MAX_FILE_BYTES", f"The size of {path} in bytes", "Thin or split the file.")


def read_bytes(path: PathLike) -> bytes:
    if not isinstance(path, str | os.PathLike):
        raise FileError(f"Expected the path of a file, not a {type(path).__name__}.")
    try:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            require_size(size, path)
            blocks = []
            while block := file.read(_BLOCK_BYTES):  # A pipe does not report its size.
                blocks.append(block)
                require_size(sum(map(len, blocks)), path)
    except OSError as error:
        raise FileError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    return b"".join(blocks)


def decode_text(data: bytes, path: PathLike, encoding: str | None = None) -> str:
    """Decode `data` with `encoding`, or as UTF-8, UTF-16, UTF-32 or Windows-1252, and convert line endings to LF."""
    decoding_error = FileError(
        f"{path} is not text in {encoding or 'UTF-8, UTF-16 or Windows-1252'}. If it is compressed, decompress it; "
        "otherwise save it as UTF-8, or name its encoding (encoding=, --encoding)."
    )
    if encoding:
        try:
            text = data.decode(encoding)
        except (UnicodeError, LookupError) as error:
            raise decoding_error from error
    else:
        # The library scores a sample as prose, and so takes valid UTF-8 such as `δ¹⁵N` for cp1252. An empty sample
        # disables that score: the result is the first of the byte-order mark, UTF-8 and cp1252 that decodes all `data`.
        match = charset_normalizer.from_bytes(
            data, steps=1, chunk_size=0, cp_isolation=_ENCODINGS, preemptive_behaviour=False
        ).best()
        if match is None:
            raise decoding_error
        text = str(match)
    text = re.sub(r"\r\r\n|\r\n?", "\n", text.replace("\ufeff", "")).rstrip("\x00\x1a")
    if not text.strip():
        raise FileError(f"{path} is empty. Check that it is the right file.")
    if re.search("[\x00-\x08\ud800-\udfff]", text):
        raise decoding_error
    return text


def read_text(path: PathLike, encoding: str | None = None) -> str:
    return decode_text(read_bytes(path), path, encoding)


@contextmanager
def open_atomic(path: PathLike) -> Iterator[IO[bytes]]:
    """Open a temporary file that replaces `path` on success and is deleted on failure."""
    target = Path(os.path.realpath(path))
    temporary_path = target.parent / f".{secrets.token_hex(6)}.part"
    try:
        if target.exists() and not target.is_file():
            raise FileError(f"Cannot write {path}: it is not an ordinary file. Choose another path.")
        with open(temporary_path, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            temporary_path.chmod(target.stat().st_mode)
        temporary_path.replace(target)
    except OSError as error:
        raise FileError(f"Cannot write {path}: {error.strerror}. Check the directory and disk space.") from error
    finally:
        if os.path.lexists(temporary_path):
            temporary_path.unlink()


def write_text(path: PathLike, text: str) -> None:
    with open_atomic(path) as file:
        file.write(text.encode())


def write_to_handle(file: IO[str], text: str) -> None:
    """Write to an open text file. One that was opened in a code page gets UTF-8, as a path would."""
    encoding = codecs.lookup(getattr(file, "encoding", None) or "utf-8").name
    if text.isascii() or encoding.startswith("utf"):
        file.write(text)
    elif text.startswith("<?xml"):  # Character references read the same in the code page and in UTF-8.
        file.write(text.encode("ascii", "xmlcharrefreplace").decode())
    elif buffer := getattr(file, "buffer", None):
        file.flush()
        buffer.write(text.encode())
        buffer.flush()
    else:
        try:
            file.write(text)
        except UnicodeEncodeError as error:
            text = error.object[error.start : error.end]
            raise FileError(f'Cannot write {text!r} in {encoding}. Open the file with encoding="utf-8".') from error
