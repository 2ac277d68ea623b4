"""Accelerate, the Trainer and timm against the plain loop, on a tiny GPT-2 with tied embeddings."""

import os

os.environ["HF_HUB_OFFLINE"] = "1"

import pytest
import torch
from accelerate import Accelerator
from accelerate.state import AcceleratorState, GradientState
from support.training import (
    ALL_METHODS,
    assert_identical,
    loss_on,
    network,
    optimizer_for,
    regularizers,
    schedule_for,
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

from torch_sps import ProxAdamW, SPSAdam, prox
from torch_sps.integrations.transformers import SolutionCallback

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture(autouse=True)
def _fresh_accelerate():
    yield
    AcceleratorState._reset_state(True)
    GradientState._reset_state()


@ALL_METHODS
def test_accelerate_equals_the_plain_loop_across_a_checkpoint(tmp_path, method):
    def prepared():
        accelerator = Accelerator(cpu=True, gradient_accumulation_steps=2)
        model, optimizer = setup(method)
        return accelerator, *accelerator.prepare(model, optimizer, schedule_for(optimizer))

    def run(accelerator, model, optimizer, scheduler, steps):
        for index in sorted([*steps, *steps]):  # each batch twice, at half weight
            with accelerator.accumulate(model):
                accelerator.backward(loss_on(model, index))
                optimizer.step()
                scheduler.step()
                optimizer.zero_grad()
        return weights(model), solution_of(model, optimizer.optimizer)

    plain = setup(method)
    expected = weights(train(*plain, range(6), schedule_for(plain[1]))), solution_of(*plain)
    first, second = prepared(), prepared()
    run(*first, range(3))
    with first[2].optimizer.solution():
        first[0].save_state(tmp_path)
    second[0].load_state(tmp_path)
    for parts in (first, second):
        assert_identical(run(*parts, range(3, 6)), list(expected))


@ALL_METHODS
@pytest.mark.parametrize("device", ["cpu", "meta"])
def test_preparing_allocates_no_state(method, device):
    optimizer = optimizer_for(network().to(device), method)
    Accelerator(cpu=True).prepare(optimizer)
    assert list(optimizer.state.values()) == [{"step": 0}] * 4


@ALL_METHODS
def test_preparing_a_resumed_optimizer_copies_no_state(method):
    model, optimizer = setup(method)
    dual = optimizer.state[train(model, optimizer, range(3))[0].weight]["dual_0"]
    Accelerator(cpu=True).prepare(optimizer)
    assert optimizer.state[model[0].weight]["dual_0"] is dual


@pytest.mark.parametrize(("method", "decay"), [(ProxAdamW, 0.1), (SPSAdam, 0.0)])
def test_timms_factory_builds_it(method, decay):
    from timm.optim import OptimInfo, OptimizerRegistry

    registry, model, twin = OptimizerRegistry(), network(), network()
    registry.register(OptimInfo("ours", method, has_betas=True))
    options = {"lr": 0.05, "weight_decay": decay, "regularizers": regularizers(model)}
    built = registry.create_optimizer(model, "ours", foreach=True, **options)
    groups = [
        {"params": [p for p in twin.parameters() if p.dim() == dim], "weight_decay": amount}
        for dim, amount in ((1, 0.0), (2, decay))
    ]
    by_hand = method(groups, lr=0.05, regularizers=regularizers(twin))
    assert_identical(
        weights(train(model, built, range(4))), weights(train(twin, by_hand, range(4)))
    )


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


@ALL_METHODS
def test_the_trainer_equals_the_plain_loop(tmp_path, method):
    trainer = trainer_in(tmp_path, method=method, save_steps=3)
    trainer.train()
    assert_identical(weights(trainer.model), plain_loop(method)[0])
    resumed = trainer_in(tmp_path / "again", method=method, save_steps=3)
    resumed.train(str(tmp_path / "checkpoint-3"))
    assert_identical(weights(resumed.model), weights(trainer.model))


@pytest.mark.parametrize("named", [False, True])
def test_the_trainer_builds_proxadamw_and_saves_it_sparse_with_no_callback(tmp_path, named):
    model = gpt()[0]
    weight = model.transformer.h[0].mlp.c_fc.weight
    budget = {"params": ["*.c_fc.weight" if named else weight], "prox": prox.Sparsity(0.75)}
    options = {"lr": 0.02, "regularizers": [{**budget, "ramp": (1, 5)}]}
    options |= {"params": list(model.named_parameters())} if named else {}
    arguments = TrainingArguments(
        tmp_path, max_steps=6, weight_decay=0.1, use_cpu=True, report_to="none", disable_tqdm=True
    )
    Trainer(model, arguments, None, DATA, optimizer_cls_and_kwargs=(ProxAdamW, options)).train()
    saved = GPT2LMHeadModel.from_pretrained(tmp_path / "checkpoint-6")
    assert_identical(weights(saved), weights(model))
    assert weight.eq(0).float().mean() == 0.75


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


def test_a_best_model_from_inside_a_ramp_is_reported(tmp_path):
    class Model(torch.nn.Linear):
        def forward(self, x, labels):
            return {"loss": (super().forward(x) - labels).square().mean()}

    model = Model(10, 10, bias=False)
    data = [{"x": x, "labels": model.weight.detach() @ x} for x in torch.randn(8, 10)]
    budget = {"prox": prox.Sparsity(0.9), "ramp": (2, 7)}
    every = {"eval_strategy": "steps", "eval_steps": 2, "save_steps": 2, "max_steps": 8}
    quiet = {"report_to": "none", "disable_tqdm": True, "use_cpu": True}
    trainer = Trainer(
        model,
        TrainingArguments(tmp_path, load_best_model_at_end=True, **every, **quiet),
        train_dataset=data,
        eval_dataset=data,
        callbacks=[SolutionCallback()],
        optimizer_cls_and_kwargs=(ProxAdamW, {"lr": 1e-3, "regularizers": [budget]}),
    )
    with pytest.warns(RuntimeWarning, match="best checkpoint is from before") as caught:
        trainer.train()
    assert model.weight.all() and sum("budget" in str(w.message) for w in caught) == 1
