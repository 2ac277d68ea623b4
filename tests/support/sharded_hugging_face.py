"""The network of `sharded_training` in the FSDP2 modes of Accelerate and the Trainer.

Accelerate enters that mode only on accelerators, so here it is switched on by hand.
"""

import contextlib

import torch
from accelerate import Accelerator, DistributedType, FullyShardedDataParallelPlugin
from accelerate.state import AcceleratorState, GradientState, PartialState
from accelerate.utils import fsdp_utils
from support.sharded_training import OPERATORS, Net, rows, weights
from transformers import Trainer, TrainingArguments

from torch_sps import ProxAdamW
from torch_sps.integrations.transformers import SolutionCallback


@contextlib.contextmanager
def fresh_state():
    try:
        yield
    finally:
        AcceleratorState._reset_state(True)
        GradientState._reset_state()


def in_fsdp2_mode(form, accelerator=None):
    accelerator = accelerator or Accelerator(cpu=True)
    plugin = FullyShardedDataParallelPlugin(fsdp_version=2, state_dict_type=form)
    accelerator.state.fsdp_plugin = plugin
    accelerator.state.distributed_type = PartialState().distributed_type = DistributedType.FSDP
    return accelerator


def hand_over(accelerator, original, resumed, folder):
    """What `save_state` and `load_state` do, from one prepared pair to another."""
    context = accelerator.state.fsdp_plugin, accelerator
    fsdp_utils.save_fsdp_model(*context, original[0], folder)
    fsdp_utils.save_fsdp_optimizer(*context, original[1], original[0], folder)
    fsdp_utils.load_fsdp_model(*context, resumed[0], folder)
    fsdp_utils.load_fsdp_optimizer(*context, resumed[1], resumed[0], folder)


class Regression(Net):
    def forward(self, x):
        return {"loss": (super().forward(x) - x[:, :1].sin()).square().mean()}


def fit(folder, method, resume=None):
    """The weights after six steps. The factory builds the optimizer before the model is sharded."""
    with fresh_state():
        arguments = TrainingArguments(
            folder,
            max_steps=6,
            save_steps=3,
            per_device_train_batch_size=3,
            train_sampling_strategy="sequential",
            lr_scheduler_type="constant",
            max_grad_norm=0,
            use_cpu=True,
            report_to="none",
            disable_tqdm=True,
        )
        model = Regression()
        options = {"params": list(model.parameters()), "lr": 0.05}
        options["regularizers"] = OPERATORS["norms"](model)
        trainer = Trainer(
            model,
            arguments,
            train_dataset=[{"x": x} for x in torch.cat([rows(index) for index in range(6)])],
            optimizer_cls_and_kwargs=(method, options),
            callbacks=[] if method is ProxAdamW else [SolutionCallback()],
        )
        in_fsdp2_mode("FULL_STATE_DICT", trainer.accelerator)
        trainer.is_fsdp_enabled = True
        trainer.train(resume and str(resume))
        assert type(model.first.weight).__name__ == "DTensor"
        return weights(model)
