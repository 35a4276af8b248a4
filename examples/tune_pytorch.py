"""Tune a PyTorch network under a limit on its size. Kill it and start it again: it resumes from its checkpoints."""

import torch
from sklearn.datasets import load_digits
from torch import nn

import fbmco as fb

EPOCHS = 16
images, digits = load_digits(return_X_y=True)
x, y = torch.tensor(images / 16, dtype=torch.float32), torch.tensor(digits)


def build(params):
    return nn.Sequential(nn.Linear(64, params["width"]), nn.ReLU(), nn.Linear(params["width"], 10))


def train(params):
    trial = fb.current_trial()
    model = build(params)
    optimizer = torch.optim.AdamW(model.parameters(), params["rate"], weight_decay=params["decay"])
    if trial.step:
        checkpoint = torch.load(trial.directory / f"{trial.step}.pt")
        model.load_state_dict(checkpoint["model"])
        optimizer.load_state_dict(checkpoint["optimizer"])
    for epoch in range(trial.step + 1, EPOCHS + 1):
        for batch in torch.randperm(1200).split(100):
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(x[batch]), y[batch]).backward()
            optimizer.step()
        # Save first: a step that is on record then always has its checkpoint.
        torch.save({"model": model.state_dict(), "optimizer": optimizer.state_dict()}, trial.directory / f"{epoch}.pt")
        loss = nn.functional.cross_entropy(model(x[1200:]), y[1200:])
        if not trial.report({"loss": loss.item(), "weights": sum(each.numel() for each in model.parameters())}):
            break


space = {
    "rate": fb.Real(1e-4, 0.3, log=True),
    "decay": fb.Real(1e-4, 1, log=True),
    "width": fb.Integer(8, 256, log=True),
}
goals = {"loss": fb.Minimize(), "weights": fb.Limit(upper=5000)}
result = fb.optimize(train, space, goals, budget=8, steps=fb.Steps(EPOCHS, keep="best"), storage="pytorch.db")

best = result.trials[result.number]
model = build(best.params)
model.load_state_dict(torch.load(best.directory / f"{best.best_step}.pt")["model"])
print(result)
print("Loss of the saved model:", nn.functional.cross_entropy(model(x[1200:]), y[1200:]).item())
