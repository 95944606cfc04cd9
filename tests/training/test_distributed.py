import json
import os
import socket
import subprocess
import sys

import numpy as np
import pytest

from appca_torch.checkpoint import read_model
from appca_torch.data.datasets.synthetic import make_synthetic
from tests.model.dense import matched_cosines
from tests.training.runs import ROOT, assert_same_model, callback, words

# The rare feature is too faint for the opening guess, so the processes must agree on a birth.
DATA = make_synthetic(9001, rare_share=0.007)
COMMON = ["trainer=ddp", "data.n_rows=9001", "data.rare_share=0.007", "data.validation=0", "data.batch_size=1600"]
COMMON += ["logger=none", "trainer.enable_progress_bar=false", "callbacks.checkpoint_every_n_steps=5"]
ENVIRONMENT = {**os.environ, "OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": socket.if_indextoname(1)}


def _start(folder, *overrides, runner=()):
    command = [sys.executable, *runner, "-m", "appca_torch", *words(folder, *COMMON, *overrides)]
    return subprocess.Popen(command, cwd=ROOT, env=ENVIRONMENT, stderr=subprocess.PIPE, text=True)


def _finish(process):
    try:
        errors = process.communicate(timeout=240)[1]
    finally:
        process.kill()
    return process.returncode, errors


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    overrides = "model=hybrid,collapsed", f"hydra.sweep.dir={folder}", callback("Witness", folder=folder), "--multirun"
    assert _finish(_start(folder, *overrides)) == (0, "")
    return folder


@pytest.mark.parametrize(("job", "sampler"), [(0, "hybrid"), (1, "collapsed")])
def test_two_processes_share_the_rows_and_hold_one_model(sweep, job, sampler):
    ranks = [json.loads((sweep / f"{sampler}-{rank}.json").read_text()) for rank in range(2)]
    assert [step["model"] for step in ranks[0]] == [step["model"] for step in ranks[1]]
    assert [step["ends_pass"] for step in ranks[0][:6]] == [False, False, True] * 2
    for start in (0, 3):
        seen = [value for steps in ranks for step in steps[start : start + 3] for value in step["rows"]]
        assert sorted(seen) == sorted(DATA.values[:, 0])
    model = read_model(sweep / str(job) / "model.ckpt")
    assert (model.summary["n_rows"], model.summary["n_components"]) == (9001, 4)
    if sampler == "hybrid":  # a move was made: without one, a search ends after two reviews
        assert ranks[0][-1]["reviews"] > 2
    else:
        assert len({len(step["model"][1]) for step in ranks[0]}) > 1  # K changed along the way
    rare, *common = np.sort(matched_cosines(model.encoder().components, DATA.weights))
    assert min(common) > 0.999
    assert rare > 0.92  # it has 63 rows; over seeds, one process gives 0.965 with a deviation of 0.013
    np.testing.assert_allclose(model.scaling.mean, DATA.values.mean(0), atol=1e-12)


def test_a_dead_process_ends_the_run_and_two_torchrun_nodes_resume_it(sweep, tmp_path):
    status, errors = _finish(_start(tmp_path, callback("Fault", kind="SIGKILL", step=18, rank=1)))
    assert status == 1
    assert "Process 1 was ended by SIGKILL" in errors
    assert "Traceback" not in errors
    assert read_model(tmp_path / "last.ckpt").summary["steps"] == 15

    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    torchrun = (
        f"-m torch.distributed.run --nnodes=2 --master-addr=127.0.0.1 --local-addr=127.0.0.1 --master-port={port}"
    )
    resume = f"resume={tmp_path / 'last.ckpt'}"
    nodes = [_start(tmp_path, resume, runner=[*torchrun.split(), f"--node-rank={rank}"]) for rank in range(2)]
    results = [_finish(node) for node in nodes]
    assert [status for status, _ in results] == [0, 0], results
    assert_same_model(read_model(tmp_path / "model.ckpt"), read_model(sweep / "0" / "model.ckpt"))


def test_the_final_scores_cover_the_rows_of_both_processes(sweep):
    metrics = json.loads((sweep / "0" / "metrics.json").read_text())
    encoder = read_model(sweep / "0" / "model.ckpt").encoder()
    assert metrics["train_log_likelihood"] == pytest.approx(float(encoder.log_prob(DATA.values).mean()))


def test_ctrl_c_reaches_the_workers_without_a_signal_between_processes(tmp_path):
    launcher = _start(tmp_path, callback("Fault", kind="interrupt_parent", step=3, rank=1))
    status, errors = _finish(launcher)
    assert status == 130
    assert "Traceback" not in errors
    assert f"Stopped after step {read_model(tmp_path / 'last.ckpt').summary['steps']}." in errors


def test_two_processes_agree_on_glitches_noise_mean_and_share(tmp_path):
    y = make_synthetic(9001, missing_share=0.02).values.copy()
    y[:, 2] += np.random.default_rng(0).normal(0, 2, len(y))
    y[[10, 8000], 5], y[:, 7] = 1e30, y[:, 7].clip(None, np.nanquantile(y[:, 7], 0.98))
    np.save(tmp_path / "y.npy", y)
    command = [word for word in COMMON if "n_rows" not in word and "rare_share" not in word]
    command += ["data=files", f"data.path={tmp_path / 'y.npy'}", "model.noise=channel", "model.fit_mean=true"]
    command += ["model.n_components=0.3", callback("Witness", folder=tmp_path)]
    process = subprocess.run(
        [sys.executable, "-m", "appca_torch", *words(tmp_path, *command)], cwd=ROOT, env=ENVIRONMENT, timeout=240
    )
    assert process.returncode == 0
    ranks = [json.loads((tmp_path / f"hybrid-{rank}.json").read_text()) for rank in range(2)]
    assert [step["model"] for step in ranks[0]] == [step["model"] for step in ranks[1]]
    model = read_model(tmp_path / "model.ckpt")
    assert "ch5: 2 (1e+30) at rows 10, 8000." in model.notes[0]
    assert model.summary["glitches"]["clipped"] == {"ch7": np.count_nonzero(y[:, 7] == np.nanmax(y[:, 7]))}
    assert (model.summary["stop_reason"], model.summary["n_components"] < 4) == ("share", True)
    assert float(model.encoder().noise_std[2]) == pytest.approx(2.06, rel=0.1)
