"""A real SIGINT at each call of torch within `step()` and `solution()`."""

import copy
import itertools
import signal
import threading

import pytest
import torch
from support.training import assert_identical, loss_on, setup, snapshot, train

from torch_sps import SPS, ProxAdamW, SPSAdam, prox


class CtrlC(torch.overrides.TorchFunctionMode):
    def __init__(self, at):
        super().__init__()
        self.left = at

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.left -= 1
        if self.left == 0:
            signal.raise_signal(signal.SIGINT)
        return function(*args, **(kwargs or {}))


@pytest.fixture(autouse=True)
def _handler():
    former = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, former) is signal.default_int_handler


def interrupted(parts, act):
    """Copies of the optimizer, on which `act` was interrupted at every 13th call."""
    for at in itertools.count(1, 13):
        model, optimizer = copy.deepcopy(parts)
        loss_on(model, 0).backward()
        try:
            with CtrlC(at) as mode:
                act(optimizer)
        except KeyboardInterrupt:
            assert torch.is_grad_enabled()
            yield optimizer
        else:
            assert mode.left > 0 and at > 50, "Ctrl-C must not be swallowed"
            return


@pytest.mark.parametrize("method", [ProxAdamW, SPS, SPSAdam])
def test_a_step_is_taken_whole_or_not_at_all(method):
    model, optimizer = parts = setup(method, fused=False)
    if method is ProxAdamW:
        optimizer.add_regularizer({"params": [model[0].weight], "prox": prox.NofM(1, 2)})
    train(model, optimizer, range(3))
    model.zero_grad()
    twin, stepped = copy.deepcopy(parts)
    train(twin, stepped, [0])
    for found in interrupted(parts, method.step):
        assert_identical(
            snapshot(found), snapshot(stepped if found._steps_taken() > 3 else optimizer)
        )


@pytest.mark.parametrize("method", [ProxAdamW, SPS])
def test_the_training_weights_come_back_from_the_solution(method):
    def visit(optimizer):
        with optimizer.solution():
            pass

    model, optimizer = parts = setup(method)
    optimizer.add_regularizer({"params": [model[2].weight], "prox": prox.L2Ball(0.1)})
    train(model, optimizer, range(3))
    for found in interrupted(parts, visit):
        assert_identical(snapshot(found), snapshot(optimizer))


def test_a_second_ctrl_c_does_not_wait():
    def hangs(x, tau):
        for count in (1, 2, 3):
            reached.append(count)
            signal.raise_signal(signal.SIGINT)

    x, reached = torch.ones(3), []
    x.grad = torch.ones(3)
    with pytest.raises(KeyboardInterrupt):
        ProxAdamW([x], regularizers=[{"prox": hangs}]).step()
    assert reached == [1, 2] and x.tolist() == [1, 1, 1]


def test_another_thread_can_take_a_step():
    model, optimizer = setup(ProxAdamW)
    thread = threading.Thread(target=train, args=(model, optimizer, [0]))
    thread.start(), thread.join()
    assert optimizer._steps_taken() == 1
