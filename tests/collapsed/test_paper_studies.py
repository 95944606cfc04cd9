from importlib import import_module

import numpy as np
import pytest
from sklearn.decomposition import PCA

from tests.conftest import ROOT


@pytest.fixture(autouse=True)
def scripts_on_path(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")


def test_the_quick_run_writes_every_table_and_figure(tmp_path):
    import_module("paper_studies").main(["--quick", "--output", str(tmp_path)])
    text = (tmp_path / "tables.md").read_text(encoding="utf-8")
    assert all(part in text for part in ("Table 1: α, on simulated data", "min_gain", "Table 2: D = 15", "*0.172*"))
    assert "| Collapsed | 1 of 1 |" in text
    assert "nan" not in text
    assert len(list(tmp_path.glob("paper_*.png"))) == 3


def test_a_mixture_of_one_is_probabilistic_pca():
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((2000, 6)) * [3, 2, 1, 1, 1, 1] + 5
    mixture, pca = import_module("paper.mixture").fit_mixture(rows, 1, 2, 0), PCA(2).fit(rows)
    assert mixture.log_joint(rows).mean() == pytest.approx(pca.score(rows), abs=1e-5)
    assert np.allclose(mixture.reconstruct(rows, shrink=False), pca.inverse_transform(pca.transform(rows)))


def test_the_mixture_finds_crossing_lines():
    rng = np.random.default_rng(0)
    rows = np.eye(6)[rng.integers(3, size=900)] * rng.normal(0, 3, (900, 1)) + rng.normal(0, 0.2, (900, 6))
    axes = import_module("paper.mixture").fit_mixture(rows, 3, 1, 0).axes[..., 0]
    assert (np.abs(axes).max(0)[:3] > 0.99).all()
