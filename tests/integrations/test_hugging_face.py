"""Accelerate and the Trainer against the plain loop, on a tiny GPT-2 with tied embeddings."""

import os

os.environ["HF_HUB_OFFLINE"] = "1"

import pytest
import torch
from accelerate import Accelerator
from accelerate.state import AcceleratorState, GradientState
from support.training import (
    METHODS,
    assert_identical,
    loss_on,
    setup,
    solution_of,
    train,
    weights,
)
from transformers import (
    GPT2Config,
    GPT2LMHeadModel,
    Trainer,
    TrainerCallback,
    TrainingArguments,
    get_linear_schedule_with_warmup,
)

from torch_sps import SPS, SPSAdam, prox
from torch_sps.integrations.transformers import SolutionCallback
from torch_sps.schedules import SPSDecay

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture(autouse=True)
def _fresh_accelerate():
    yield
    AcceleratorState._reset_state(True)
    GradientState._reset_state()


@METHODS
def test_accelerate_equals_the_plain_loop_across_a_checkpoint(tmp_path, method):
    def prepared():
        accelerator = Accelerator(cpu=True, gradient_accumulation_steps=2)
        model, optimizer = setup(method)
        return accelerator, *accelerator.prepare(model, optimizer, SPSDecay(optimizer))

    def run(accelerator, model, optimizer, scheduler, steps):
        for index in sorted([*steps, *steps]):  # each batch twice, at half weight
            with accelerator.accumulate(model):
                accelerator.backward(loss_on(model, index))
                optimizer.step()
                scheduler.step()
                optimizer.zero_grad()
        return weights(model), solution_of(model, optimizer.optimizer)

    plain = setup(method)
    expected = weights(train(*plain, range(6), SPSDecay(plain[1]))), solution_of(*plain)
    first, second = prepared(), prepared()
    run(*first, range(3))
    with first[2].optimizer.solution():
        first[0].save_state(tmp_path)
    second[0].load_state(tmp_path)
    for parts in (first, second):
        assert_identical(run(*parts, range(3, 6)), list(expected))


STEPS = 9  # three epochs of three batches
TOKENS = torch.randint(11, (6, 5), generator=torch.Generator().manual_seed(0))
DATA = [{"input_ids": row, "labels": row} for row in TOKENS]


def gpt(method=SPSAdam):
    torch.manual_seed(0)
    sizes = {"vocab_size": 11, "n_positions": 5, "n_embd": 4, "n_layer": 1, "n_head": 1}
    dropout = dict.fromkeys(["resid_pdrop", "embd_pdrop", "attn_pdrop"], 0.0)
    model = GPT2LMHeadModel(GPT2Config(**sizes, **dropout, bos_token_id=0, eos_token_id=0))
    matrices = {"params": [p for p in model.parameters() if p.dim() == 2], "prox": prox.L1(0.01)}
    return model, method(model.parameters(), lr=0.02, regularizers=[matrices])


def plain_loop(method=SPSAdam):
    """The last iterate, and the solution after each number of steps."""
    model, optimizer = gpt(method)
    scheduler = get_linear_schedule_with_warmup(optimizer, 2, STEPS)
    solutions = [solution_of(model, optimizer)]
    for tokens in TOKENS.split(2) * 3:
        optimizer.zero_grad()
        model(tokens, labels=tokens, num_items_in_batch=tokens.numel()).loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        scheduler.step()
        solutions.append(solution_of(model, optimizer))
    return weights(model), solutions


def trainer_in(folder, *callbacks, method=SPSAdam, best=None, fail_at=None, **options):
    def metrics(_):
        step = trainer.state.global_step
        trainer.evaluated[step] = weights(model)
        if step in trainer.failures:
            trainer.failures.remove(step)
            raise ZeroDivisionError
        return {"score": -abs(step - (best or 0))}

    arguments = TrainingArguments(
        folder,
        per_device_train_batch_size=2,
        train_sampling_strategy="sequential",
        warmup_steps=2,
        use_cpu=True,
        report_to="none",
        disable_tqdm=True,
        metric_for_best_model="score" if best else None,
        load_best_model_at_end=bool(best),
        **options,
    )
    model, optimizer = gpt(method)
    trainer = Trainer(
        model,
        arguments,
        train_dataset=DATA,
        eval_dataset=DATA,
        compute_metrics=metrics,
        optimizers=(optimizer, None),
        callbacks=list(callbacks),
    )
    trainer.evaluated, trainer.failures = {}, [fail_at]
    return trainer


EACH_EPOCH = {"eval_strategy": "epoch", "save_strategy": "epoch"}
BY_STEPS = {"eval_strategy": "steps", "eval_steps": 3, "save_steps": 3}


@pytest.mark.parametrize("method", [SPS, SPSAdam])
def test_the_trainer_equals_the_plain_loop(tmp_path, method):
    trainer = trainer_in(tmp_path, method=method, save_steps=3)
    trainer.train()
    assert_identical(weights(trainer.model), plain_loop(method)[0])
    resumed = trainer_in(tmp_path / "again", method=method, save_steps=3)
    resumed.train(str(tmp_path / "checkpoint-3"))
    assert_identical(weights(resumed.model), weights(trainer.model))


@pytest.mark.parametrize("when", [EACH_EPOCH, BY_STEPS], ids=["epochs", "steps"])
def test_the_callback_evaluates_saves_and_ends_at_the_solution(tmp_path, when):
    trainer = trainer_in(tmp_path, SolutionCallback(), eval_on_start=True, **when)
    trainer.train()
    solutions = plain_loop()[1]
    assert_identical(trainer.evaluated, {step: solutions[step] for step in (0, 3, 6, 9)})
    assert_identical(weights(trainer.model), trainer.evaluated[9])
    assert weights(trainer.model).eq(0).any()
    for step in (3, 6):
        folder = tmp_path / f"checkpoint-{step}"
        assert_identical(weights(GPT2LMHeadModel.from_pretrained(folder)), trainer.evaluated[step])
        resumed = trainer_in(tmp_path / "again", SolutionCallback(), **when)
        resumed.train(str(folder))
        assert_identical(weights(resumed.model), weights(trainer.model))


@pytest.mark.parametrize("when", [BY_STEPS, {"eval_strategy": "epoch", "save_strategy": "best"}])
def test_the_best_model_is_kept_as_it_was_evaluated(tmp_path, when):
    trainer = trainer_in(tmp_path, SolutionCallback(), best=6, **when)
    trainer.train()
    assert_identical(weights(trainer.model), trainer.evaluated[6])
    assert_identical(solution_of(trainer.model, trainer.optimizer.optimizer), trainer.evaluated[6])
    trainer.evaluate()
    assert_identical(trainer.evaluated[9], plain_loop()[1][6])


def test_the_same_trainer_resumes_after_an_exception_in_evaluation(tmp_path):
    trainer = trainer_in(tmp_path, SolutionCallback(), fail_at=6, **BY_STEPS)
    with pytest.raises(ZeroDivisionError):
        trainer.train()
    trainer.train(resume_from_checkpoint=True)
    assert_identical(weights(trainer.model), plain_loop()[1][-1])


def test_a_save_that_the_callback_could_not_foresee_is_reported(tmp_path):
    class Saver(TrainerCallback):
        def on_step_end(self, args, state, control, **parts):
            control.should_save = state.global_step == 4

    with pytest.warns(RuntimeWarning, match="List SolutionCallback after"):
        trainer_in(tmp_path, SolutionCallback(), Saver(), save_strategy="no").train()
