"""Data for binary classification: LIBSVM files, and a set that ships with scikit-learn."""

import bz2
import codecs
import gzip
import importlib
import io
import itertools
import lzma
import os
import re
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

_DECOMPRESSORS: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh": lambda raw: _every_stream(raw, bz2.BZ2Decompressor),
    b"\xfd7zXZ": lambda raw: _every_stream(raw, lzma.LZMADecompressor),
}
# UTF-32 first: its little-endian mark begins with UTF-16's.
_ENCODINGS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_FORMAT = "A line should read 'label index:value index:value ...', with increasing indices."


@dataclass(frozen=True)
class LabeledData:
    """Samples of two classes.

    Attributes:
        features: One sample a row, as a SciPy CSR matrix or a NumPy array of float64.
        labels: −1.0 or +1.0 for each row.
        classes: The source's own labels for −1 and +1.
        first_index: The index that the source gives the first column.
    """

    features: Any
    labels: np.ndarray
    classes: tuple[float, float]
    first_index: int = 1


def load_libsvm(
    path: str | os.PathLike[str], *, like: LabeledData | None = None, first_index: int | None = None
) -> LabeledData:
    """Read a LIBSVM text file, plain or compressed with gzip, bzip2 or xz.

    The larger of the two labels becomes +1. Byte-order marks, UTF-16, any line ends, blank lines
    and `#` comments make no difference.

    Args:
        path: The file.
        like: The training set, when this file is its test set. The result then has the same
            columns and classes: missing columns are zero, and further ones are dropped.
        first_index: The index of the first column, 0 or 1. By default that of `like`, or else 1
            unless the file uses index 0.

    Raises:
        OSError: The file cannot be opened.
        ValueError: It is malformed. The message names the line.
    """
    if first_index not in (None, 0, 1):
        raise ValueError(f"first_index must be 0 or 1; got {first_index!r}.")
    text = _read_text(Path(path))
    _refuse_table(path, text)
    try:
        features, labels = _parse(text)
    except (ValueError, OverflowError) as error:
        raise _malformed(path, text, error) from None
    if not len(labels):
        raise ValueError(f"{path} holds no samples. {_FORMAT}")

    def rows_with(entries: np.ndarray) -> np.ndarray:
        return np.searchsorted(features.indptr, np.flatnonzero(entries), side="right") - 1

    def reject(rows: np.ndarray, fault: str) -> None:
        if len(rows):
            raise ValueError(f"{_locate(path, text, int(rows[0]))} {fault}")

    reject(
        rows_with(~np.isfinite(features.data)),
        "has a feature that is not finite. Remove the line or fill in the value.",
    )
    reject(np.flatnonzero(~np.isfinite(labels)), "has a label that is not finite. Remove the line.")

    seen = list(like.classes) if like else labels[np.sort(np.unique(labels, True)[1])][:2].tolist()
    if len(seen) < 2:
        raise ValueError(f"{path} has one class only (label {seen[0]:g}). Training needs two.")
    low, high = sorted(seen)
    reject(
        np.flatnonzero((labels != low) & (labels != high)),
        f"has a label other than {'the training labels ' if like else ''}{low:g} and {high:g}. "
        "Only two classes are supported.",
    )

    if like is None and not features.nnz:
        raise ValueError(f"{path} holds labels but no features. {_FORMAT}")
    fault = "uses index 0, but first_index is 1."
    if first_index is None:
        first_index = like.first_index if like else min(int(features.indices.min()), 1)
        fault = (
            "uses index 0, which the training file does not. Give first_index=0, and if the "
            "training file counts from 0 as well, give it that first index too."
        )
    reject(rows_with(features.indices < first_index), fault)
    if like:
        features.resize(len(labels), first_index + like.features.shape[1])
    features = features[:, first_index:]
    features.eliminate_zeros()
    return LabeledData(features, np.where(labels == high, 1.0, -1.0), (low, high), first_index)


def load_breast_cancer() -> LabeledData:
    """The Wisconsin diagnostic breast cancer set from scikit-learn, standardized: 569 × 30.

    Label +1 means benign. The data is by Wolberg, Street and Mangasarian (UCI repository).
    """
    features, labels = _sklearn_datasets().load_breast_cancer(return_X_y=True)
    features = (features - features.mean(axis=0)) / features.std(axis=0)
    return LabeledData(features, 2.0 * labels - 1.0, (0.0, 1.0))


def _sklearn_datasets() -> Any:
    try:
        return importlib.import_module("sklearn.datasets")
    except ImportError as error:
        message = "Loading data needs scikit-learn: pip install scikit-learn"
        raise ImportError(message) from error


def _read_text(path: Path) -> bytes:
    """The file as UTF-8 with Unix line ends. Its first bytes tell its form, not its name."""
    raw = path.expanduser().read_bytes()
    for magic, decompress in _DECOMPRESSORS.items():
        if raw.startswith(magic):
            try:
                raw = decompress(raw)
            except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
                message = f"{path} is a damaged archive ({error}). Fetch it again."
                raise ValueError(message) from None
    if raw.startswith(b"PK\x03\x04"):
        raise ValueError(f"{path} is a zip archive, not LIBSVM text. Unpack it first.")
    encoding = next((name for mark, name in _ENCODINGS.items() if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    if encoding != "utf-8" or not raw.isascii():
        # Only a comment can hold undecodable bytes; anywhere else the parser names their line.
        text = raw.decode(encoding, errors="replace")
        raw = text.replace("\ufeff", "").replace("\xa0", " ").replace("−", "-").encode()
    return raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _every_stream(raw: bytes, decompressor: Callable[[], Any]) -> bytes:
    """`bz2.decompress` and `lzma.decompress` would take a damaged later stream for junk."""
    parts = []
    while raw := raw.lstrip(b"\0"):  # streams may be padded
        parts.append((stream := decompressor()).decompress(raw))
        if not stream.eof:
            raise EOFError("it ends in the middle of a stream")
        raw = stream.unused_data
    return b"".join(parts)


def _refuse_table(path: object, text: bytes) -> None:
    lines = (line.partition(b"#")[0].strip() for line in io.BytesIO(text))
    first = next(filter(None, lines), b"")
    if b":" not in first and len(re.split(rb"[,;\t]", first)) > 1:
        raise ValueError(
            f"{path} looks like a CSV table, not LIBSVM text. Read it with pandas.read_csv for "
            "torch_sps.estimators, or convert it with sklearn.datasets.dump_svmlight_file."
        )


def _parse(text: bytes) -> tuple[Any, np.ndarray]:
    return _sklearn_datasets().load_svmlight_file(io.BytesIO(text), zero_based=True)


def _malformed(path: object, text: bytes, error: Exception) -> ValueError:
    """scikit-learn does not say where it stopped, so find the first bad line by bisection."""
    lines = text.split(b"\n")
    start, stop = 0, len(lines)
    while stop - start > 1:
        middle = (start + stop) // 2
        try:
            _parse(b"\n".join(lines[start:middle]))
            start = middle
        except (ValueError, OverflowError):
            stop = middle
    cause = str(error).rstrip(".")[:100]
    return ValueError(f"{_quote(path, start + 1, lines[start])} is malformed ({cause}). {_FORMAT}")


def _locate(path: object, text: bytes, row: int) -> str:
    numbered = enumerate(io.BytesIO(text), start=1)
    samples = ((number, line) for number, line in numbered if line.partition(b"#")[0].strip())
    return _quote(path, *next(itertools.islice(samples, row, None)))


def _quote(path: object, number: int, line: bytes) -> str:
    shown = line.decode(errors="replace").strip()
    return f"{path}, line {number}: {shown[:40] + '...' * (len(shown) > 40)!r}"
