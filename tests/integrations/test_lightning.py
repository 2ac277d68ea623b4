"""Lightning against the plain loop."""

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from support.training import (
    METHODS,
    assert_identical,
    loss_on,
    network,
    optimizer_for,
    setup,
    solution_of,
    train,
    weights,
)
from torch.utils.data import DataLoader

from torch_sps import SPSAdam, prox
from torch_sps.integrations.lightning import SolutionCallback
from torch_sps.schedules import SPSDecay

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::UserWarning")

EPOCH = range(7)  # odd, so that every other epoch ends in mid-iteration


class Module(lightning.LightningModule):
    def __init__(self, method=SPSAdam):
        super().__init__()
        self.net, self.method, self.validated = network(), method, []

    def training_step(self, index):
        return loss_on(self.net, index)

    def validation_step(self, index):
        self.validated.append(weights(self.net))
        self.log("distance", abs(self.current_epoch - 2.0), batch_size=1)

    def configure_optimizers(self):
        optimizer = optimizer_for(self.net, self.method, lr=0.2)
        schedule = {"scheduler": SPSDecay(optimizer), "interval": "step"}
        return {"optimizer": optimizer, "lr_scheduler": schedule}


def fit(module, *callbacks, epochs=4, resume=None, **options):
    trainer = lightning.Trainer(
        accelerator="cpu",
        max_epochs=epochs,
        callbacks=list(callbacks),
        logger=False,
        enable_checkpointing=any(isinstance(c, ModelCheckpoint) for c in callbacks),
        enable_progress_bar=False,
        enable_model_summary=False,
        **options,
    )
    trainer.fit(module, *(DataLoader(d, batch_size=None) for d in (EPOCH, [0])), ckpt_path=resume)
    return trainer


def plain_loop(method=SPSAdam, epochs=4):
    """The last iterate, and the solution before training and after each epoch."""
    model, optimizer = setup(method, lr=0.2)
    scheduler, solutions = SPSDecay(optimizer), [solution_of(model, optimizer)]
    for _ in range(epochs):
        train(model, optimizer, EPOCH, scheduler)
        solutions.append(solution_of(model, optimizer))
    return weights(model), solutions


@METHODS
def test_equals_the_plain_loop(method):
    fit(module := Module(method))
    assert_identical(weights(module), plain_loop(method)[0])


def test_accumulation_clipping_and_autocast_equal_the_plain_loop():
    options = {"accumulate_grad_batches": 2, "gradient_clip_val": 0.1, "precision": "bf16-mixed"}
    fit(module := Module(), epochs=1, limit_train_batches=6, **options)
    model, optimizer = setup(lr=0.2)
    scheduler = SPSDecay(optimizer)
    for pair in [(0, 1), (2, 3), (4, 5)]:
        optimizer.zero_grad()
        for index in pair:
            with torch.autocast("cpu", torch.bfloat16):
                loss = loss_on(model, index) / 2
            loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 0.1)
        optimizer.step()
        scheduler.step()
    assert_identical(weights(module), weights(model))


@METHODS
def test_the_callback_validates_and_ends_at_the_solution(method):
    fit(module := Module(method), SolutionCallback())
    solutions = plain_loop(method)[1]
    assert_identical(module.validated, solutions)  # the first is the sanity check
    assert_identical(weights(module), solutions[-1])
    assert weights(module).eq(0).any()


@pytest.mark.parametrize("weights_only", [False, True])
def test_the_best_checkpoint_has_the_weights_that_were_validated(tmp_path, weights_only):
    best = ModelCheckpoint(tmp_path, monitor="distance", save_weights_only=weights_only)
    trainer = fit(module := Module(), best, SolutionCallback())
    expected = plain_loop()[1][3]
    assert_identical(weights(Module.load_from_checkpoint(best.best_model_path)), expected)
    trainer.validate(module, DataLoader([0], batch_size=None), ckpt_path="best", verbose=False)
    assert_identical(module.validated[-1], expected)


@pytest.mark.parametrize("callback", [False, True])
def test_every_checkpoint_resumes_exactly(tmp_path, callback):
    each = ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1, save_on_train_epoch_end=True)
    fit(Module(), each, *[SolutionCallback()] * callback, epochs=3)
    for epoch in range(3):
        fit(module := Module(), resume=tmp_path / f"epoch={epoch}.ckpt")
        assert_identical(weights(module), plain_loop()[0])


def test_an_exception_in_validation_leaves_the_training_weights():
    class Failing(Module):
        def on_validation_epoch_end(self):
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        fit(module := Failing(), SolutionCallback(), num_sanity_val_steps=0)
    assert_identical(weights(module), plain_loop(epochs=1)[0])


def test_the_callback_needs_one_of_our_optimizers():
    module = Module()
    module.configure_optimizers = lambda: torch.optim.Adam(module.parameters())
    with pytest.raises(TypeError, match=r"has \['Adam'\]"):
        fit(module, SolutionCallback())


def test_calls_on_the_wrapper_reach_the_optimizer():
    def interfere(model, optimizer, inner):
        with optimizer.solution(), pytest.raises(RuntimeError, match="inside"):
            inner.step()
        optimizer.add_regularizer({"params": [model[2].weight], "prox": prox.L2(0.01)})
        saved = optimizer.state_dict()
        saved["param_groups"][0]["scale"] /= 2
        optimizer.load_state_dict(saved)

    class Interfering(Module):
        def on_train_epoch_end(self):
            interfere(self.net, self.optimizers(), self.trainer.optimizers[0])

    fit(module := Interfering(), epochs=2)
    model, optimizer = setup(lr=0.2)
    scheduler = SPSDecay(optimizer)
    for _ in range(2):
        interfere(train(model, optimizer, EPOCH, scheduler), optimizer, optimizer)
    assert_identical(weights(module), weights(model))


def test_fabric_equals_the_plain_loop():
    fabric = lightning.Fabric(accelerator="cpu")
    model, optimizer = fabric.setup(*setup())
    for index in EPOCH:
        optimizer.zero_grad()
        fabric.backward(loss_on(model, index))
        optimizer.step()
        point = solution_of(model, optimizer)
    plain = setup()
    assert_identical(weights(model), weights(train(*plain, EPOCH)))
    assert_identical(point, solution_of(*plain))
