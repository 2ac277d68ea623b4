"""Problems on which the kernels are held to the plain path."""

import math

import torch

from torch_sps import SPS, prox

# The CUDA kernels, in four dtypes. SPS's look-ahead applies no operator, and so has no slices.
PACKED_SWEEPS = 4 * 5
BUDGETS = 4 + 3 * 2  # a sweep of tiles in each dtype, and the selection's three in two
# With the sweeps of single numbers, gathers and folds.
KERNELS = PACKED_SWEEPS + BUDGETS + 4 * 3 + 4 * 2 + 2

TOLERANCES = {torch.float64: 1e-11, torch.float32: 2e-5, torch.float16: 3e-3, torch.bfloat16: 3e-2}
# Around the vector widths, a CUDA block and a CPU piece.
SIZES = [0, 1, 3, 4, 5, 7, 8, 9, 15, 16, 17, 31, 33, 1023, 1024, 1025, 32767, 32768, 32769]
SHAPES = [(), *((n,) for n in SIZES), (0, 3), (1, 1), (17, 5), (3, 64), (190, 181), (4, 18, 3, 3)]


def some_dims(shape, choice):
    return tuple(dim for dim in range(len(shape)) if choice >> dim & 1) or None


def overlapping(shape):
    size = math.prod(shape)
    groups = [list(range(0, size, 3)), list(range(size // 2)), [size - 1]]
    return prox.GroupLasso(1.0, groups=groups) if size > 1 else prox.Zero()


# Each takes the shape and four random bits.
OPERATORS = {
    "zero": lambda shape, bits: prox.Zero(),
    "l1": lambda shape, bits: prox.L1(0.4),
    "weighted l1": lambda shape, bits: prox.L1(torch.rand(shape[-1:])),
    "squared l2": lambda shape, bits: prox.SquaredL2(0.7),
    "elastic net": lambda shape, bits: prox.ElasticNet(0.3, 0.6),
    "huber": lambda shape, bits: prox.Huber(0.8, 0.3),
    "hinge": lambda shape, bits: prox.Hinge(0.9),
    "box": lambda shape, bits: prox.Box(-0.3, 0.6),
    "tensor box": lambda shape, bits: prox.Box(-torch.rand(shape), torch.rand(shape[-1:])),
    "mask": lambda shape, bits: prox.Mask(torch.rand(shape) < 0.5),
    "non-negative": lambda shape, bits: prox.NonNegative(),
    "l-inf ball": lambda shape, bits: prox.LInfBall(0.5),
    "l2": lambda shape, bits: prox.L2(1.5, dim=some_dims(shape, bits)),
    "group lasso": lambda shape, bits: prox.GroupLasso(1.5, dim=some_dims(shape, bits)),
    "index groups": lambda shape, bits: overlapping(shape),
    "l2 ball": lambda shape, bits: prox.L2Ball(1.2, dim=some_dims(shape, bits)),
    "no kernel": lambda shape, bits: prox.LInf(0.5, dim=some_dims(shape, bits)),
    "callable": lambda shape, bits: lambda x, tau: x / (1 + tau),
}
CONCAVE = {
    "l0": lambda shape, bits: prox.L0(0.05),
    "mcp": lambda shape, bits: prox.MCP(0.3, 0.5),
    "scad": lambda shape, bits: prox.SCAD(0.2, 1.3),
}
JOINT = [None, prox.SecondOrderCone(0.5), prox.SecondOrderCone(300.0), prox.L2Ball(2.0)]
JOINT += [prox.L1(0.1), prox.L2(3.0), prox.L1Ball(3.0)]


def drawn(shape, order, dtype, device, generator):
    """Uniform entries, with the dims in memory in the given order."""
    values = (torch.rand(shape, generator=generator) * 2 - 1).to(device, dtype)
    order = [dim for dim in order if dim < len(shape)]
    return torch.empty_permuted(shape, order, dtype=dtype, device=device).copy_(values)


def train(method, tensors, joint, dtype, device, fused, missing=0.0, ramp=None, **options):
    """Six steps on `tensors`, each (shape, memory order, gradient's order, operators)."""
    torch.manual_seed(0)
    generator = torch.Generator().manual_seed(1)
    params = [drawn(t[0], t[1], dtype, device, generator).requires_grad_() for t in tensors]
    regularizers = [
        {"params": [param], "prox": (OPERATORS | CONCAVE)[name](tuple(param.shape), bits)}
        for param, (*_, operators) in zip(params, tensors, strict=True)
        for name, bits in operators
    ]
    if joint is not None and sum(param.numel() for param in params):
        regularizers.append({"prox": joint, "joint": True})
    if ramp:
        regularizers = [{**regularizer, "ramp": ramp} for regularizer in regularizers]
    other = {"scale": 0.5} if issubclass(method, SPS) else {"lr": 0.03, "betas": (0.5, 0.9)}
    groups = [{"params": params[:1]}, {"params": params[1:], "maximize": True, **other}]
    optimizer = method(groups, regularizers=regularizers, fused=fused, **{"lr": 0.05, **options})
    for _ in range(6):
        for param, (shape, _, order, _) in zip(params, tensors, strict=True):
            absent = torch.rand((), generator=generator) < missing
            param.grad = None if absent else drawn(shape, order, dtype, device, generator)
        optimizer.step()
    return [param.detach() for param in params], optimizer.state_dict()["state"]


def assert_paths_agree(method, tensors, joint, dtype, device, missing=0.0, **options):
    ours, reference = (
        train(method, tensors, joint, dtype, device, fused, missing, **options)
        for fused in (True, False)
    )
    torch.testing.assert_close(ours, reference, rtol=TOLERANCES[dtype], atol=TOLERANCES[dtype])
