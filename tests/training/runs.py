"""Training runs for tests, and callbacks that watch or break them."""

import json
import multiprocessing
import os
import resource
import signal
import sys
import time
from pathlib import Path

import torch
from lightning.pytorch import Callback

from appca_torch.checkpoint import read_model
from appca_torch.cli import main

ROOT = Path(__file__).resolve().parents[2]


def words(folder, *overrides):
    data = [] if any(word.startswith("data=") for word in overrides) else ["data=synthetic"]
    return ["train", *data, "report=false", f"hydra.run.dir={folder}", *overrides]


def train(folder, *overrides):
    main(words(folder, *overrides))
    return read_model(Path(folder) / "model.ckpt")


def train_in_child(folder, *overrides):
    """The exit status and standard error of a run in its own process, forked with the imports already done."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["appca_torch.commands.train.entry", "appca_torch.commands.train.run"])
    log = Path(f"{folder}.stderr")
    child = context.Process(target=_child, args=(words(folder, *overrides), log))
    child.start()
    child.join(120)
    child.kill()
    return child.exitcode, log.read_text()


def _child(arguments, log):
    signal.signal(signal.SIGINT, signal.default_int_handler)
    os.dup2(os.open(log, os.O_WRONLY | os.O_CREAT), sys.stderr.fileno())
    main(arguments)


def callback(name, **arguments):
    """The override that adds one of the callbacks below."""
    fields = "".join(f",{key}:'{value}'" for key, value in arguments.items())
    return f"+callbacks.extra.{name}={{_target_:{__name__}.{name}{fields}}}"


def assert_same_model(first, second):
    assert first.summary == second.summary
    assert first.history["log_likelihood"] == second.history["log_likelihood"]
    torch.testing.assert_close(first.parameters.as_dict(), second.parameters.as_dict(), rtol=0, atol=0)
    torch.testing.assert_close(first.draws, second.draws, rtol=0, atol=0, equal_nan=True)


class Fault(Callback):
    """As step `step` starts: send a signal, fill the disk, or arrange to be killed halfway through the next write."""

    def __init__(self, kind, step, rank=0):
        self.kind, self.step, self.rank = kind, int(step), int(rank)

    def on_train_batch_start(self, trainer, *_):
        if (trainer.global_step + 1, trainer.global_rank) != (self.step, self.rank):
            return
        if self.kind == "full_disk":
            resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
        elif self.kind == "interrupt_parent":
            os.kill(os.getppid(), signal.SIGINT)
            time.sleep(0.5)
        elif self.kind == "torn_write":
            torch.save = _tear
        else:
            os.kill(os.getpid(), getattr(signal, self.kind))


def _tear(checkpoint, file):
    file.write(b"PK\x03\x04 and no more")
    file.flush()
    os.kill(os.getpid(), signal.SIGKILL)


class Witness(Callback):
    """Writes down each process's rows and model at every step."""

    def __init__(self, folder):
        self.folder, self.steps = Path(folder), []

    def on_train_batch_end(self, trainer, module, outputs, batch, index):
        parameters = module.fitting.sampler.parameters
        model = [parameters.weights.tolist(), parameters.usage.tolist(), parameters.noise_variance]
        self.steps.append({"rows": batch.raw[:, 0].tolist(), "ends_pass": batch.ends_pass, "model": model})
        self.steps[-1]["reviews"] = module.fitting.sampler.state_dict().get("progress", {}).get("reviews", 0)

    def on_train_end(self, trainer, module):
        name = f"{module.hparams['sampler']}-{trainer.global_rank}.json"
        (self.folder / name).write_text(json.dumps(self.steps))
