import pickle
from pathlib import Path

import pytest
import torch

from appca_torch import APPCA, load_encoder
from appca_torch.errors import InputError
from tests.training.runs import train


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    train(folder, "trainer.max_steps=2", "logger=none")
    return folder / "model.ckpt"


class _Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


@pytest.mark.parametrize("load", [load_encoder, lambda path: APPCA.load_from_checkpoint(path, weights_only=False)])
@pytest.mark.parametrize("dump", [torch.save, lambda value, path: path.write_bytes(pickle.dumps(value))])
def test_a_file_is_never_unpickled(tmp_path, load, dump):
    dump({"appca": _Trap(tmp_path / "sprung")}, tmp_path / "model.ckpt")
    with pytest.raises(InputError, match="checkpoint"):
        load(tmp_path / "model.ckpt")
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.99])
def test_a_truncated_file(saved, tmp_path, share):
    (tmp_path / "cut").write_bytes(saved.read_bytes()[: int(share * saved.stat().st_size)])
    with pytest.raises(InputError, match="cut short"):
        load_encoder(tmp_path / "cut")


def test_a_flipped_bit_in_the_weights(saved, tmp_path):
    content = bytearray(saved.read_bytes())
    first = torch.load(saved)["appca"]["parameters"]["weights"][0, 0]
    content[content.index(first.numpy().tobytes())] ^= 1
    (tmp_path / "flipped").write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        load_encoder(tmp_path / "flipped")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda checkpoint: checkpoint.pop("appca"), "no fitted appca-torch model"),
        (lambda checkpoint: checkpoint["appca"].update(format_version=2), "version 2.*Upgrade"),
        (lambda checkpoint: checkpoint["appca"].pop("scaling"), "damaged model"),
        (lambda checkpoint: checkpoint["appca"]["parameters"]["usage"].fill_(torch.nan), "damaged model"),
    ],
)
def test_foreign_newer_and_damaged_contents(saved, tmp_path, change, message):
    checkpoint = torch.load(saved)
    change(checkpoint)
    torch.save(checkpoint, tmp_path / "changed")
    with pytest.raises(InputError, match=message):
        load_encoder(tmp_path / "changed")
