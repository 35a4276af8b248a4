"""Tune a Lightning module, with pruning and checkpoints."""

import logging

import lightning
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import fbmco as fb

for name in ("lightning.pytorch", "lightning.fabric"):  # or each trial repeats their remarks
    logging.getLogger(name).setLevel(logging.WARNING)

EPOCHS = 8
images, digits = load_digits(return_X_y=True)
x, y = torch.tensor(images / 16, dtype=torch.float32), torch.tensor(digits)
training = DataLoader(TensorDataset(x[:1200], y[:1200]), batch_size=100, shuffle=True)
validation = DataLoader(TensorDataset(x[1200:], y[1200:]), batch_size=600)


class Report(lightning.Callback):
    """Save and report each epoch, and stop if the trial is pruned."""

    def __init__(self, trial):
        self.trial = trial

    def on_train_epoch_end(self, trainer, module):  # the epoch's validation has run by now
        trainer.save_checkpoint(self.trial.directory / f"{trainer.current_epoch + 1}.ckpt")
        if not self.trial.report(trainer.callback_metrics["val_loss"]):
            trainer.should_stop = True


class Classifier(lightning.LightningModule):
    def __init__(self, rate, width, dropout):
        super().__init__()
        self.save_hyperparameters()
        self.layers = nn.Sequential(nn.Linear(64, width), nn.ReLU(), nn.Dropout(dropout), nn.Linear(width, 10))

    def training_step(self, batch):
        return nn.functional.cross_entropy(self.layers(batch[0]), batch[1])

    def validation_step(self, batch):
        self.log("val_loss", self.training_step(batch))

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), self.hparams.rate)


def train(params):
    trial = fb.current_trial()
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    trainer = lightning.Trainer(
        max_epochs=EPOCHS, callbacks=[Report(trial)], enable_checkpointing=False, devices=1, **quiet
    )
    checkpoint = trial.directory / f"{trial.step}.ckpt" if trial.step else None
    trainer.fit(Classifier(**params), training, validation, ckpt_path=checkpoint)


if __name__ == "__main__":
    space = {"rate": fb.Real(1e-4, 0.3, log=True), "width": fb.Integer(8, 256, log=True), "dropout": fb.Real(0, 0.6)}
    result = fb.minimize(train, space, budget=6, steps=fb.Steps(EPOCHS, keep="best"), storage="lightning.db")

    best = result.trials[result.number]
    model = Classifier.load_from_checkpoint(best.directory / f"{best.best_step}.ckpt", map_location="cpu").eval()
    print(result)
    print("Loss of the saved model:", model.training_step((x[1200:], y[1200:])).item())
