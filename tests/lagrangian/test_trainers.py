"""Lightning and Hugging Face's Trainer against the plain loop, across a checkpoint."""

import os

os.environ["HF_HUB_OFFLINE"] = "1"

import lightning
import pytest
import torch
import transformers
from accelerate.state import AcceleratorState, GradientState
from support import limited
from support.training import assert_identical
from torch.utils.data import DataLoader

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")


def plain_loop(updates):
    """Two batches an update, and eight an epoch."""
    model, optimizer, game = limited.setup()
    for update in range(updates):
        optimizer.zero_grad()
        for index in (2 * update % 8, 2 * update % 8 + 1):
            (limited.objective(model, game, limited.batch(index)) / 2).backward()
        optimizer.step()
    return limited.outcome(model, game)


class Module(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = limited.network()

    def configure_optimizers(self):
        optimizer = torch.optim.AdamW(self.parameters(), lr=0.01)
        self.game = limited.game_for(optimizer)
        return optimizer

    def training_step(self, index):
        return limited.objective(self.net, self.game, limited.batch(index))

    validation_step = training_step


def test_lightning(tmp_path):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}
    loader, path = DataLoader(range(8), batch_size=None), tmp_path / "run.ckpt"
    for epochs, resume in ((1, None), (3, path)):
        trainer = lightning.Trainer(
            accelerator="cpu", max_epochs=epochs, accumulate_grad_batches=2, **quiet
        )
        trainer.fit(module := Module(), loader, loader, ckpt_path=resume)
        trainer.save_checkpoint(path)
    assert_identical(limited.outcome(module.net, module.game), plain_loop(12))


class Trainer(transformers.Trainer):
    def compute_loss(self, model, inputs, **_):
        return limited.objective(model, self.game, limited.batch(int(inputs["index"])))


def test_hugging_face(tmp_path):
    for epochs, resume in ((1, None), (3, True)):
        model, optimizer, game = limited.setup()
        arguments = transformers.TrainingArguments(
            tmp_path,
            num_train_epochs=epochs,
            per_device_train_batch_size=1,
            gradient_accumulation_steps=2,
            train_sampling_strategy="sequential",
            lr_scheduler_type="constant",
            max_grad_norm=0,
            remove_unused_columns=False,
            use_cpu=True,
            disable_tqdm=True,
            report_to="none",
        )
        rows = [{"index": index} for index in range(8)]
        trainer = Trainer(model, arguments, train_dataset=rows, optimizers=(optimizer, None))
        trainer.game = game
        trainer.train(resume)
        AcceleratorState._reset_state(True)
        GradientState._reset_state()
    assert_identical(limited.outcome(model, game), plain_loop(12))
