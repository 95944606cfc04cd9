import signal

import pytest

from appca_torch.checkpoint import TRAINING_KEY, read_checkpoint, read_model
from tests.training.runs import assert_same_model, callback, train, train_in_child

COMMON = ["data.n_rows=1500", "data.batch_size=250", "data.missing_share=0.02", "logger=none"]  # 5 steps a pass
COMMON += ["callbacks.checkpoint_every_n_steps=4", "trainer.enable_progress_bar=false"]
RUNS = {
    "hybrid": COMMON,
    "collapsed": [*COMMON, "model=collapsed", "model.burn_in=20", "model.draws=10"],
    "printed": [*COMMON, "model.births=ibp", "model.passes=12"],
}


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    return folder, {name: train(folder / name, *overrides) for name, overrides in RUNS.items()}


@pytest.mark.parametrize(
    ("run", "kind", "step", "saved", "status"),
    [
        ("hybrid", "SIGKILL", 3, 1, -signal.SIGKILL),
        ("hybrid", "SIGKILL", 22, 20, -signal.SIGKILL),
        ("hybrid", "SIGTERM", 24, 24, 143),
        ("hybrid", "SIGTERM", 29, 29, 143),
        ("hybrid", "SIGINT", 10, 10, 130),
        ("hybrid", "SIGINT", 4, 4, 130),
        ("hybrid", "torn_write", 14, 12, -signal.SIGKILL),
        ("hybrid", "full_disk", 14, 12, 1),
        ("collapsed", "SIGKILL", 30, 28, -signal.SIGKILL),
        ("collapsed", "SIGTERM", 2, 2, 143),
        ("collapsed", "SIGINT", 123, 123, 130),
        ("printed", "SIGTERM", 33, 33, 143),
    ],
)
def test_an_interrupted_run_resumes_to_the_same_bits(whole, tmp_path, run, kind, step, saved, status):
    folder = tmp_path / "first"
    exit_status, errors = train_in_child(folder, *RUNS[run], callback("Fault", kind=kind, step=step))
    assert exit_status == status
    if status > 0:
        (line,) = [line for line in errors.splitlines() if not line.startswith("Compiling")]
        assert ("Could not write" if status == 1 else f"resume={folder / 'last.ckpt'}") in line
    assert read_model(folder / "last.ckpt").summary["steps"] == saved
    assert not (folder / "model.ckpt").exists()
    assert_same_model(train(tmp_path / "second", *RUNS[run], f"resume={folder / 'last.ckpt'}"), whole[1][run])


@pytest.mark.parametrize("run", ["hybrid", "collapsed"])
def test_a_budget_can_be_raised_in_place(whole, tmp_path, run):
    resume = f"resume={tmp_path / 'last.ckpt'}"
    train(tmp_path, *RUNS[run], "trainer.max_steps=7")
    assert train(tmp_path, *RUNS[run], "trainer.max_steps=7", resume).summary["steps"] == 7
    assert train(tmp_path, *RUNS[run], "trainer.max_epochs=3", resume).summary["steps"] == 15
    for _ in range(2):  # the second time, nothing is left to do
        assert_same_model(train(tmp_path, *RUNS[run], resume), whole[1][run])


@pytest.mark.parametrize(
    ("name", "override", "message"),
    [
        ("last.ckpt", "data.seed=1", "other data"),
        ("last.ckpt", "data.sort_rows=true", "other data"),
        ("last.ckpt", "data.n_channels=14", "other data"),
        ("last.ckpt", "data.batch_size=100", "batch_size = 250, not 100"),
        ("last.ckpt", "model=collapsed", "sampler = hybrid, not collapsed"),
        ("last.ckpt", "seed=1", "seed = 0, not 1"),
        ("model.ckpt", "seed=0", "no training state"),
        ("metrics.json", "seed=0", "not a checkpoint"),
    ],
)
def test_a_wrong_resume_is_one_line_and_loses_nothing(whole, capsys, name, override, message):
    folder = whole[0] / "hybrid"
    before = [(folder / file).read_bytes() for file in ("last.ckpt", "model.ckpt")]
    with pytest.raises(SystemExit):
        train(folder, *COMMON, override, f"resume={folder / name}")
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert before == [(folder / file).read_bytes() for file in ("last.ckpt", "model.ckpt")]


def test_the_totals_of_births_and_deaths_go_on_after_a_resume(tmp_path):
    train(tmp_path, *COMMON, "trainer.max_steps=3")
    model = train(tmp_path, *COMMON, "trainer.max_steps=6", f"resume={tmp_path / 'last.ckpt'}")
    state = read_checkpoint(tmp_path / "last.ckpt")[TRAINING_KEY]
    assert state["births"] - state["deaths"] == model.summary["n_components"] > 0
