"""A pytest plugin that has another process, such as qemu, run every op of the CPU module.

The command in EMULATED_KERNELS starts torch_stand_in.cpp, which has the other end of the pipes.
"""

import functools
import os
import shlex
import struct
import subprocess

import numpy as np
import pytest
import torch

from torch_sps.foundation import native

NUMBER, LIST, TENSOR, OPTIONAL = range(4)
DTYPES = {torch.int32: 3, torch.int64: 4, torch.half: 5, torch.float: 6, torch.double: 7}
DTYPES |= {torch.uint8: 0, torch.bool: 11, torch.bfloat16: 15}
NO_ARITHMETIC = {"advise_huge_pages", "follow_samples", "limit_instruction_set"}


def words(*numbers):
    return struct.pack(f"<{len(numbers)}q", *numbers)


def memory(tensor):
    """The bytes from a tensor's first element to its last, as an array that shares them."""
    steps = zip(tensor.shape, tensor.stride(), strict=True)
    length = 1 + sum((size - 1) * stride for size, stride in steps) if tensor.numel() else 0
    return tensor.detach().as_strided((length,), (1,)).view(torch.uint8).numpy()


def encoded(value, tensors):
    if isinstance(value, list):
        return words(LIST, len(value)) + b"".join(encoded(item, tensors) for item in value)
    if isinstance(value, torch.Tensor):
        tensors.append(held := memory(value))
        form = words(value.dim(), *value.shape, value.dim(), *value.stride())
        return words(TENSOR, DTYPES[value.dtype]) + form + words(len(held)) + held.tobytes()
    return words(NUMBER) + (struct.pack("<d", value) if type(value) is float else words(value or 0))


def receive(server):
    (length,) = struct.unpack("<q", server.stdout.read(8))
    return np.frombuffer(server.stdout.read(length), np.uint8)


def call(server, name, *arguments):
    schema, tensors = getattr(torch.ops.torch_sps, name).default._schema, []
    message = words(len(name)) + name.encode() + words(len(schema.returns), LIST, len(arguments))
    for value, argument in zip(arguments, schema.arguments, strict=True):
        if isinstance(argument.type, torch.OptionalType) and value is not None:
            message += words(OPTIONAL)
        message += encoded(value, tensors)
    server.stdin.write(message)
    server.stdin.flush()
    server.calls += 1
    if error := receive(server).tobytes():
        raise RuntimeError(error.decode())
    for held in tensors:
        held[:] = receive(server)
    if not schema.returns:
        return None
    result = arguments[0].new_empty(receive(server).view(np.int64).tolist())
    memory(result)[:] = receive(server)
    return result


@pytest.fixture(scope="session", autouse=True)
def _emulated_kernels():
    assert native.why_missing("cpu") is None  # the host's own module declares the ops
    command = shlex.split(os.environ["EMULATED_KERNELS"])
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as server:
        server.calls, library = 0, torch.library.Library("torch_sps", "IMPL")
        for name in set(receive(server).tobytes().decode().split()) - NO_ARITHMETIC:
            library.impl(name, functools.partial(call, server, name), "CPU", allow_override=True)
        yield
        assert server.calls > 0
