"""The format is frozen: old files keep opening, and its description is enough to decode it.

The fixtures hold generated rows. Each chunk of bounded_v1.appca is coded in a different way.
"""

import numpy as np
import polars as pl
import pytest

from appca_torch.codec import container
from tests.codec import reference
from tests.codec.helpers import appca, assert_within, moving_rows, round_trip
from tests.conftest import ROOT

FIXTURES = ROOT / "tests" / "fixtures"


@pytest.mark.parametrize(("name", "bound"), [("lossy_v1", 0.1), ("bounded_v1", 0.001)])
def test_old_files_open_with_the_same_output(tmp_path, name, bound):
    expected = np.load(FIXTURES / f"{name}.npz")
    appca("decompress", FIXTURES / f"{name}.appca", tmp_path / "out.parquet")
    table = pl.read_parquet(tmp_path / "out.parquet")
    values = table[[f"{sensor}_acc_{axis}" for sensor in ("wrist", "ankle") for axis in "xyz"]].to_numpy()
    np.testing.assert_array_equal(values, expected["values"])
    assert_within(values, expected["original"], bound)
    np.testing.assert_array_equal(table[:, 0].to_physical(), expected["stamps"])
    assert table["label"].to_list() == [["walk", "sit", None][code] for code in expected["labels"]]
    assert table["recording"].to_list() == ["first"] * 100 + ["second"] * (len(table) - 100)


@pytest.mark.parametrize("name", ["lossy_v1", "bounded_v1"])
def test_the_description_decodes_old_files(name):
    expected = np.load(FIXTURES / f"{name}.npz")
    _, stamps, labels, rows, _ = reference.decode((FIXTURES / f"{name}.appca").read_bytes())
    for found, key in ((stamps, "stamps"), (labels, "labels"), (rows, "values")):
        np.testing.assert_array_equal(found, expected[key])


@pytest.mark.parametrize(("flags", "layer"), [(["--step", 0.2], 4), (["--max-error", 1e-9], 8)])
def test_the_description_decodes_new_files(tmp_path, monkeypatch, flags, layer):
    monkeypatch.setattr(container, "_FRAME_BYTES", 1000)
    decoded, _ = round_trip(tmp_path, moving_rows(400, 18), *flags)
    *_, rows, (chunk_flags,) = reference.decode((tmp_path / "x.appca").read_bytes())
    assert chunk_flags & layer
    np.testing.assert_array_equal(rows, decoded)
