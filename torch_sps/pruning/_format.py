"""The file of a pruned model: safetensors, with a description in its metadata.

A tensor is stored under its name, or, where that is smaller, as `<name>:values` and `<name>:mask`.
The mask has one bit for each entry in row-major order, the first in a byte's highest bit, which is
set for those in `values`. If any of the others is −0.0, `<name>:signs` has a bit for each of them.
"""

import json
import math
import os
import uuid
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

_KEY, _CHECKSUM, _VERSION = "torch_sps", "torch_sps_crc32", 1
_INTEGERS = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}


def write(path: Path, tensors: Mapping[str, Tensor], notes: Mapping[str, Any]) -> None:
    """Replace the file, all at once. Tensors over the same memory are stored once."""
    library, shapes, aliases = _safetensors(), {}, {}
    stored: dict[str, Tensor] = {}
    first: dict[Any, str] = {}
    for name, tensor in tensors.items():
        place = tensor.device, tensor.data_ptr(), tensor.dtype, tensor.shape, tensor.stride()
        if tensor.numel() and first.setdefault(place, name) != name:
            aliases[name] = first[place]
        else:
            shapes[name] = list(tensor.shape)
            stored |= _packed(
                name, tensor.detach().to("cpu", memory_format=torch.contiguous_format, copy=True)
            )
    text = json.dumps({"version": _VERSION, "shapes": shapes, "aliases": aliases, "notes": notes})
    metadata = {"format": "pt", _KEY: text, _CHECKSUM: _checksum(text, stored)}
    path = path.resolve()  # so that a link stays one
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        draft.touch()
        mode = (path if path.exists() else draft).stat().st_mode
        library.torch.save_file(stored, draft, metadata)
        draft.chmod(mode)
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, str(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def read(path: Path) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """The tensors and the notes. A plain safetensors file has no notes."""
    library = _safetensors()
    path.open("rb").close()  # for Python's own errors, which name the path
    try:
        with library.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            stored = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except library.SafetensorError as error:
        raise ValueError(
            f"{path} is not a whole safetensors file ({error}). It may be cut short, compressed, "
            "or written by torch.save. Copy it again, or write it with pruning.save."
        ) from None
    if _KEY not in metadata and _CHECKSUM not in metadata:
        return stored, {}
    if metadata.get(_CHECKSUM) != _checksum(metadata.get(_KEY, ""), stored):
        raise ValueError(f"{path} is damaged: its checksum does not match. Copy or save it again.")
    described = json.loads(metadata[_KEY])
    if described["version"] > _VERSION:
        raise ValueError(
            f"{path} has format {described['version']}, which needs a newer torch_sps."
        )
    tensors = {name: _unpacked(name, shape, stored) for name, shape in described["shapes"].items()}
    aliases = {name: tensors[other] for name, other in described["aliases"].items()}
    return tensors | aliases, described["notes"]


def _packed(name: str, tensor: Tensor) -> dict[str, Tensor]:
    if not tensor.is_floating_point():
        return {name: tensor}
    bits = tensor.view(-1).view(_INTEGERS[tensor.itemsize])
    kept = (bits != 0) & (bits != torch.iinfo(bits.dtype).min)
    parts = {"values": bits[kept].view(tensor.dtype), "mask": _to_bits(kept)}
    if (signs := bits[~kept] != 0).any():
        parts["signs"] = _to_bits(signs)
    if sum(part.nbytes for part in parts.values()) >= tensor.nbytes:
        return {name: tensor}
    return {f"{name}:{key}": part for key, part in parts.items()}


def _unpacked(name: str, shape: list[int], stored: Mapping[str, Tensor]) -> Tensor:
    if name in stored:
        return stored[name]
    values, kept = stored[f"{name}:values"], _from_bits(stored[f"{name}:mask"], math.prod(shape))
    bits = torch.zeros_like(kept, dtype=_INTEGERS[values.itemsize])
    bits.masked_scatter_(kept, values.view(bits.dtype))
    if (signs := stored.get(f"{name}:signs")) is not None:
        negative = _from_bits(signs, len(kept) - len(values)).to(bits.dtype)
        bits.masked_scatter_(~kept, negative * torch.iinfo(bits.dtype).min)
    return bits.view(values.dtype).view(shape)


def _to_bits(flags: Tensor) -> Tensor:
    return torch.from_numpy(np.packbits(flags.numpy()))


def _from_bits(packed: Tensor, count: int) -> Tensor:
    return torch.from_numpy(np.unpackbits(packed.numpy(), count=count).view(bool))


def _checksum(text: str, stored: Mapping[str, Tensor]) -> str:
    """safetensors checks its header, but not the numbers."""
    total = zlib.crc32(text.encode())
    for name, tensor in sorted(stored.items()):
        total = zlib.crc32(f"{name} {tensor.dtype} {list(tensor.shape)}".encode(), total)
        if tensor.numel():
            total = zlib.crc32(tensor.reshape(-1).view(torch.uint8).numpy().data, total)
    return f"{total:08x}"


def _safetensors() -> Any:
    try:
        import safetensors.torch
    except ImportError as error:
        message = "pruning.save and pruning.load need safetensors: pip install safetensors"
        raise ImportError(message) from error
    return safetensors
