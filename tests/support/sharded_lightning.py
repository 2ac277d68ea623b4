"""The network of `sharded_training` under Lightning, on two ranks that already exist."""

import lightning
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.strategies import DDPStrategy, ModelParallelStrategy
from support.sharded_training import OPERATORS, Net, rows, shard
from torch.utils.data import DataLoader

from torch_sps import ProxAdamW
from torch_sps.integrations.lightning import SolutionCallback


class Module(lightning.LightningModule):
    def __init__(self, method):
        super().__init__()
        self.net, self.method = Net(), method

    def configure_model(self):
        if self.device_mesh is not None:
            shard(self.net, mesh=self.device_mesh["data_parallel"])

    def configure_optimizers(self):
        return self.method(self.parameters(), 0.05, regularizers=OPERATORS["norms"](self.net))

    def training_step(self, index):
        x = rows(index).chunk(2)[self.global_rank]
        return (self.net(x) - x[:, :1].sin()).square().mean()

    def validation_step(self, index):
        self.validated = self.net(rows(index))


def fit(folder, method, fsdp, resume):
    needed = [] if method is ProxAdamW else [SolutionCallback()]
    trainer = lightning.Trainer(
        accelerator="cpu",
        devices=2,
        strategy=ModelParallelStrategy(2, 1) if fsdp else DDPStrategy(),
        max_epochs=2,
        callbacks=[*needed, ModelCheckpoint(folder, "{epoch}", save_top_k=-1)],
        use_distributed_sampler=False,
        logger=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    loaders = [DataLoader(indices, batch_size=None) for indices in (range(5), [99])]
    trainer.fit(module := Module(method), *loaders, ckpt_path=resume)
    return module
