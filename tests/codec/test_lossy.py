"""The code alone."""

import numpy as np
import pytest

from appca_torch.codec.code import Basis
from appca_torch.codec.compression import Features, compress_lossy, lossy_basis
from tests.codec.helpers import NOISE, as_recording, mixing, moving_rows, round_trip, sparse_rows, values_of

ROWS = sparse_rows(2000)


def rmse(decoded, values):
    return np.sqrt(np.nanmean((decoded - values) ** 2))


def test_a_larger_step_gives_a_smaller_file_and_the_error_follows_it(tmp_path):
    sizes = []
    for step in (0.01, 1, 4, 20):
        decoded, size = round_trip(tmp_path, ROWS, "--step", step)
        assert rmse(decoded, ROWS) < 0.35 * step * NOISE  # rounding evenly gives 0.29, and zeros are favoured
        sizes.append(size)
    assert sizes == sorted(set(sizes), reverse=True)


def test_the_printed_error_is_the_real_one(tmp_path, capsys):
    errors = np.sqrt(np.mean((round_trip(tmp_path, ROWS)[0] - ROWS) ** 2, axis=0))
    printed = capsys.readouterr().out
    assert f"from {errors.min():.3g} (ch{errors.argmin()}) to {errors.max():.3g} (ch{errors.argmax()})" in printed


def test_features_are_used_where_they_pay(tmp_path):
    decoded, size = round_trip(tmp_path, ROWS, "--step", 2)
    without, size_without = round_trip(tmp_path, ROWS, "--step", 2, n_features=0)
    assert size < 0.9 * size_without
    assert rmse(decoded, ROWS) < 1.1 * rmse(without, ROWS)

    rng = np.random.default_rng(0)
    unrelated = rng.normal(size=(2000, 6)) * (rng.random((2000, 6)) < 0.1)
    assert len(lossy_basis(unrelated, Features(mixing().T, np.zeros(6), np.full(6, NOISE)), 2).mirrors) == 0


@pytest.mark.parametrize("n_features", [0, 2, 6, 9])
def test_the_features_axes_span_the_features(n_features):
    features = mixing(6, n_features).T
    basis = Basis.along(features, np.zeros(6), np.ones(6))
    assert sorted(basis.axes) == list(range(6))
    assert len(basis.mirrors) == min(n_features, 6)
    if n_features:
        rows = 1000 * features
        assert abs(basis.features_only().write_code(rows, np.isnan(rows))[1] - rows).max() < 2


def test_a_sensor_at_rest_does_not_keep_its_rounding_error(tmp_path):
    values = np.full((2000, 6), 0.4) + np.random.default_rng(0).normal(0, 0.01, (2000, 6))
    assert rmse(round_trip(tmp_path, values, "--step", 10)[0], values) < 0.08  # rounding alone gives 0.4


@pytest.mark.parametrize(("mean", "scale"), [(1e5, 1.0), (0.0, 1e-9)])
def test_offsets_and_units_cost_nothing(tmp_path, mean, scale):
    values = (ROWS * scale + mean).astype(np.float32)
    decoded, size = round_trip(tmp_path, values, mean=mean, scale=scale)
    assert rmse(decoded, values) < 0.7 * NOISE * scale
    assert size < 1.03 * round_trip(tmp_path, ROWS)[1]


@pytest.mark.parametrize("n_rows", [1, 2, 65])
def test_few_rows(tmp_path, n_rows):
    assert abs(round_trip(tmp_path, ROWS[:n_rows])[0] - ROWS[:n_rows]).max() < 4 * NOISE


def test_gaps_stay_gaps_and_outliers_harm_no_other_value(tmp_path):
    values = moving_rows(1000)
    values[np.random.default_rng(0).random(values.shape) < 0.1] = np.nan
    values[100:300] = values[:, 4] = values[600:, :3] = np.nan
    values[50, 1], values[400, 0], values[401, 5] = 1e300, -1e7, np.inf
    basis = Features(mixing().T, np.zeros(6), np.full(6, NOISE)).basis(1)
    compress_lossy(tmp_path / "x", as_recording(values), basis, 1)
    np.testing.assert_allclose(values_of(tmp_path / "x"), values, rtol=0, atol=2 * NOISE)
