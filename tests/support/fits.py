"""Small least-squares problems, and the loop that runs them."""

import numpy as np
import torch

from torch_sps import GaussNewton

T = torch.linspace(0, 4, 30, dtype=torch.float64)
TRUTH = (2.5, 1.3, 0.5)


def decay(p, t=T):
    return p[..., 0:1] * torch.exp(-p[..., 1:2] * t.to(p.dtype)) + p[..., 2:3]


def numpy_decay(t, a, b, c):
    return a * np.exp(-b * t) + c


def measurements(*shape, noise=0.05):
    generator = torch.Generator().manual_seed(1)
    errors = torch.randn(*shape, len(T), generator=generator, dtype=torch.float64)
    return decay(T.new_tensor(TRUTH)) + noise * errors


def parameter(values, dtype=torch.float64):
    return torch.as_tensor(values, dtype=dtype).clone().requires_grad_()


def finish(optimizer, closure, limit=400):
    """Run to the end, and return the number of steps."""
    for step in range(limit):
        optimizer.step(closure)
        if optimizer.converged:
            return step + 1
    raise AssertionError(f"still running after {limit} steps")


def fit(function, start, dtype=torch.float64, **options):
    p = parameter(start, dtype)
    optimizer = GaussNewton([p], **options)
    finish(optimizer, lambda: function(p))
    return p.detach(), optimizer
