"""Lightning against the plain loop."""

import warnings

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import (
    EMAWeightAveraging,
    ModelCheckpoint,
    StochasticWeightAveraging,
)
from support.training import (
    ALL_METHODS,
    assert_identical,
    batch,
    loss_on,
    network,
    optimizer_for,
    schedule_for,
    setup,
    solution_of,
    train,
    weights,
)
from torch.optim.swa_utils import AveragedModel, get_ema_avg_fn
from torch.utils.data import DataLoader

from torch_sps import ProxAdamW, SPSAdam, prox
from torch_sps.integrations.lightning import SolutionCallback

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
        schedule = {"scheduler": schedule_for(optimizer), "interval": "step"}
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
    scheduler, solutions = schedule_for(optimizer), [solution_of(model, optimizer)]
    for _ in range(epochs):
        train(model, optimizer, EPOCH, scheduler)
        solutions.append(solution_of(model, optimizer))
    return weights(model), solutions


@ALL_METHODS
def test_equals_the_plain_loop(method):
    fit(module := Module(method))
    assert_identical(weights(module), plain_loop(method)[0])


def test_accumulation_clipping_and_autocast_equal_the_plain_loop():
    options = {"accumulate_grad_batches": 2, "gradient_clip_val": 0.1, "precision": "bf16-mixed"}
    fit(module := Module(), epochs=1, limit_train_batches=6, **options)
    model, optimizer = setup(lr=0.2)
    scheduler = schedule_for(optimizer)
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


@ALL_METHODS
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


def test_proxadamw_needs_no_callback(tmp_path):
    each = ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
    fit(first := Module(ProxAdamW), each, epochs=2)
    saved = weights(Module.load_from_checkpoint(tmp_path / "epoch=1.ckpt"))
    assert_identical(saved, first.validated[-1])
    assert_sparse_and_feasible(first.net)
    fit(module := Module(ProxAdamW), resume=tmp_path / "epoch=1.ckpt")
    assert_identical(weights(module), plain_loop(ProxAdamW)[0])


def assert_sparse_and_feasible(net):
    assert net[0].weight.eq(0).any() and net[2].weight.abs().max() <= 0.25


@pytest.mark.parametrize("method", [ProxAdamW, SPSAdam])
@pytest.mark.parametrize("order", [1, -1])
def test_an_ema_is_validated_saved_and_left_sparse_and_still_resumes(tmp_path, method, order):
    def callbacks():
        return [SolutionCallback(), EMAWeightAveraging(decay=0.8)][::order]

    model, optimizer = setup(method, lr=0.2)
    scheduler = schedule_for(optimizer)
    average = AveragedModel(model, avg_fn=get_ema_avg_fn(0.8))
    for index in [*EPOCH] * 3:
        average.update_parameters(train(model, optimizer, [index], scheduler))
    optimizer.sparsify(average, model)

    each = ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
    fit(module := Module(method), *callbacks(), each, epochs=3)
    fit(resumed := Module(method), *callbacks(), epochs=3, resume=tmp_path / "epoch=0.ckpt")
    saved = Module.load_from_checkpoint(tmp_path / "epoch=2.ckpt")
    assert_sparse_and_feasible(saved.net)
    for found in (module.validated[-1], *map(weights, (module, saved, resumed))):
        assert_identical(found, weights(average))


@pytest.mark.parametrize("method", [ProxAdamW, SPSAdam])
@pytest.mark.parametrize("batch_norm", [False, True])
def test_swa_ends_sparse_with_statistics_to_match(method, batch_norm):
    module, swa = Module(method), StochasticWeightAveraging(0.05, swa_epoch_start=1)
    if batch_norm:
        module.net[1] = torch.nn.BatchNorm1d(5)
        warnings.filterwarnings("ignore", "The solution zeroes")
    fit(module, swa, SolutionCallback(), epochs=3)
    assert_sparse_and_feasible(module.net)
    assert_identical(weights(module), weights(swa._average_model))
    if batch_norm:
        inputs = torch.cat([batch(index)[0] for index in EPOCH])
        torch.testing.assert_close(module.net[1].running_mean, module.net[0](inputs).mean(0))


def test_a_checkpoint_saved_on_an_exception_has_the_solution(tmp_path):
    class Failing(Module):
        def training_step(self, index):
            return super().training_step(index) + 0 / (1 - self.current_epoch)

    saver = ModelCheckpoint(tmp_path, "{step}-{epoch}", save_on_exception=True, every_n_epochs=0)
    with pytest.raises(ZeroDivisionError):
        fit(Failing(), SolutionCallback(), saver)
    saved = Module.load_from_checkpoint(tmp_path / "step=7-epoch=1.ckpt")
    assert_identical(weights(saved), plain_loop()[1][1])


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
    scheduler = schedule_for(optimizer)
    for _ in range(2):
        interfere(train(model, optimizer, EPOCH, scheduler), optimizer, optimizer)
    assert_identical(weights(module), weights(model))


@pytest.mark.parametrize("method", [ProxAdamW, SPSAdam])
def test_fabric_equals_the_plain_loop(method):
    fabric = lightning.Fabric(accelerator="cpu")
    model, optimizer = fabric.setup(*setup(method))
    for index in EPOCH:
        optimizer.zero_grad()
        fabric.backward(loss_on(model, index))
        optimizer.step()
        point = solution_of(model, optimizer)
    plain = setup(method)
    assert_identical(weights(model), weights(train(*plain, EPOCH)))
    assert_identical(point, solution_of(*plain))


@pytest.mark.parametrize("end", [15, 25])
def test_a_best_checkpoint_from_inside_a_ramp_is_reported(tmp_path, end):
    class Budgeted(Module):
        def configure_optimizers(self):
            budget = {"params": [self.net[0].weight], "prox": prox.Sparsity(0.8), "ramp": (10, end)}
            return ProxAdamW(self.parameters(), regularizers=[budget])

    best = ModelCheckpoint(tmp_path, monitor="distance")  # after step 21
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit(Budgeted(), SolutionCallback(), best)
    said = [str(warning.message) for warning in caught if "budget" in str(warning.message)]
    assert [best.best_model_path in message for message in said] == [True] * (end > 21)
