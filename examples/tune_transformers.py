"""Fine-tune a small language model with the Hugging Face Trainer. It downloads 90 MB, and writes 3 GB."""

import itertools
import random

import transformers
from transformers import AutoModelForSequenceClassification, AutoTokenizer, Trainer, TrainingArguments

import fbmco as fb

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
EPOCHS = 4
tokenizer = AutoTokenizer.from_pretrained(MODEL)


def reviews(bad, good):
    """Make a toy task from templates: is a review favourable? Put your own data in its place."""
    rows = [
        {**tokenizer(f"The {thing} was {negation}{word}."), "labels": int((word in good) != bool(negation))}
        for thing, negation, word in itertools.product(["soup", "film", "room"], ["", "not "], bad + good)
    ]
    return random.Random(0).sample(rows, len(rows))


training = reviews(["bad", "dull", "awful", "poor"], ["good", "great", "lovely", "fine"])
validation = reviews(["terrible", "boring"], ["excellent", "pleasant"])


class Report(transformers.TrainerCallback):
    """Report each epoch once its checkpoint is saved, and stop if the trial is pruned."""

    def __init__(self, trial):
        self.trial, self.is_saved, self.loss = trial, False, None

    def on_evaluate(self, args, state, control, metrics, **kwargs):
        self.loss = metrics["eval_loss"]
        self.report_when_ready(control)

    def on_save(self, args, state, control, **kwargs):
        self.is_saved = True
        self.report_when_ready(control)

    def report_when_ready(self, control):
        """Wait for both, as some versions save the last epoch before they evaluate it."""
        if self.is_saved and self.loss is not None:
            control.should_training_stop |= not self.trial.report(self.loss)
            self.is_saved, self.loss = False, None


def checkpoint(trial, step):
    return sorted(trial.directory.glob("checkpoint-*"), key=lambda path: int(path.name.split("-")[1]))[step - 1]


def trainer_of(model, folder, callbacks=(), **params):
    each_epoch = {"eval_strategy": "epoch", "save_strategy": "epoch", "num_train_epochs": EPOCHS}
    arguments = TrainingArguments(folder, **each_epoch, **params, report_to="none", disable_tqdm=True)
    data = {"train_dataset": training, "eval_dataset": validation, "processing_class": tokenizer}
    return Trainer(
        AutoModelForSequenceClassification.from_pretrained(model), arguments, **data, callbacks=list(callbacks)
    )


def train(params):
    trial = fb.current_trial()
    trainer = trainer_of(MODEL, trial.directory, [Report(trial)], **params)
    trainer.train(resume_from_checkpoint=str(checkpoint(trial, trial.step)) if trial.step else None)


space = {"learning_rate": fb.Real(1e-5, 1e-3, log=True), "weight_decay": fb.Real(0, 0.3)}
result = fb.minimize(train, space, budget=3, steps=fb.Steps(EPOCHS, keep="best"), storage="transformers.db")

best = result.trials[result.number]
loss = trainer_of(checkpoint(best, best.best_step), best.directory).evaluate()["eval_loss"]
print(result)
print("Loss of the saved model:", loss)
