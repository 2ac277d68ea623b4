"""A network that shards awkwardly, trained and read alike on one process or several."""

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import DTensor

from torch_sps import SPS, ProxAdamW, SPSAdam, prox


class Net(nn.Module):
    """Over two ranks `first` splits evenly, `second` unevenly, and `last` has an empty shard."""

    def __init__(self, seed=0):
        super().__init__()
        torch.manual_seed(seed)
        self.first, self.second, self.last = nn.Linear(4, 6), nn.Linear(6, 3), nn.Linear(3, 1)
        self.double()

    def forward(self, x):
        return self.last(self.second(self.first(x).tanh()).tanh()) + 0


def halve(x, tau):
    return x - x.mean() / 2


def on(op, *params, **options):
    return {"params": params, "prox": op, **options}


def matrices(model):
    return model.first.weight, model.second.weight, model.last.weight


BOUNDS = torch.linspace(0.05, 0.4, 18).view(3, 6)
OPERATORS = {
    "local": lambda m: [
        {"prox": prox.L1(0.02)},
        {"prox": prox.Box(-0.3, 0.3)},
        on(prox.GroupLasso(0.05, dim=1), *matrices(m)),
        on(prox.TotalVariation(0.01), m.second.weight, m.last.weight),
    ],
    "norms": lambda m: [
        on(prox.GroupLasso(0.05, dim=0), *matrices(m)),
        on(prox.L2Ball(0.6), m.second.weight, m.last.weight),
        on(prox.L1(0.01), m.second.weight),
        on(prox.L1Ball(0.2), m.first.bias, m.last.bias),
        on(prox.GroupLasso(0.05, groups=[[0, 2], [1, 2]]), m.second.bias),
    ],
    "joint": lambda m: [
        on(prox.SecondOrderCone(2.0), m.last.bias, m.second.weight),
        on(prox.L1(0.01), m.first.bias, m.second.bias, joint=True),
    ],
    "whole": lambda m: [
        on(prox.Nuclear(0.05), m.first.weight),
        on(prox.SpectralBall(0.4), m.last.weight),
        on(prox.Box(-BOUNDS, BOUNDS), m.second.weight),
        on(prox.TotalVariation(0.02, dim=0), m.second.weight, m.first.bias),
        on(prox.L1(torch.tensor([0.0, 0.1, 0.2])), m.second.bias),
    ],
    "callable": lambda m: [on(halve, *matrices(m))],
}
BUDGETS = {
    "entries": lambda m: [on(prox.Sparsity(0.6), *matrices(m), joint=True, ramp=(1, 6))],
    "slices": lambda m: [
        on(prox.Sparsity(0.5, dim=0), m.first.weight),
        on(prox.Sparsity(0.3, dim=1), m.second.weight, m.last.weight, joint=True),
    ],
    "others": lambda m: [on(prox.NofM(2, 4), m.first.weight), on(prox.Rank(1), m.second.weight)],
}
METHODS = {"ProxAdamW": ProxAdamW, "SPS": SPS, "SPSAdam": SPSAdam}
PATHS = {"fused": True, "plain": False}
STOPS = {"whole": 4, "mid": 5}


def shard(model, **options):
    """`last` stays with the root, whose gathered weights FSDP2 keeps after a forward pass."""
    for module in (model.first, model.second, model):
        fully_shard(module, **options)
    return model


def build(wrap=None, method=SPSAdam, operators=OPERATORS["norms"], seed=0, **options):
    model = Net(seed)
    wrapped = wrap(model) if wrap else model
    return wrapped, method(model.parameters(), 0.05, regularizers=operators(model), **options)


def rows(index):
    return torch.randn(6, 4, generator=torch.Generator().manual_seed(index), dtype=torch.float64)


def train(model, optimizer, steps):
    """The ranks of a wrapped model share each batch."""
    for index in steps:
        x = rows(index).to(next(model.parameters()).dtype)
        if type(model) is not Net:
            x = x.chunk(dist.get_world_size())[dist.get_rank()]
        optimizer.zero_grad()
        (model(x) - x[:, :1].sin()).square().mean().backward()
        optimizer.step()
    return model, optimizer


def weights(model):
    values = model.state_dict().values()
    return torch.cat([(v.full_tensor() if isinstance(v, DTensor) else v).flatten() for v in values])


@torch.no_grad()
def observe(model, optimizer):
    """All that a user can read, with a forward pass before, inside and after `solution()`."""
    seen = {"iterate": weights(model), "residuals": [optimizer.residual(kind) for kind in "RG"]}
    seen |= {"violation": optimizer.violation(), "before": model(rows(99))}
    with optimizer.solution():
        seen |= {"inside": model(rows(99)), "solution": weights(model)}
        seen["zeros"] = seen["solution"] == 0
        if optimizer._regularizers and repr(optimizer._regularizers[0].op) != "halve":
            seen["penalty"] = optimizer.penalty()
        model(rows(99))
    return seen


def assert_close(actual, expected):
    torch.testing.assert_close(actual, expected, atol=1e-9, rtol=1e-9)


def save(model, optimizer, folder, **options):
    state = get_state_dict(model, optimizer, options=StateDictOptions(**options))
    dcp.save({"model": state[0], "optimizer": state[1]}, checkpoint_id=folder)


def load(model, optimizer, folder, **options):
    options = StateDictOptions(**options)
    state = get_state_dict(model, optimizer, options=options)
    state = {"model": state[0], "optimizer": state[1]}
    dcp.load(state, checkpoint_id=folder)
    set_state_dict(
        model,
        optimizer,
        model_state_dict=state["model"],
        optim_state_dict=state["optimizer"],
        options=options,
    )
    return model, optimizer
