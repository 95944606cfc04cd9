import numpy as np
from scipy.stats import kstest

from appca_torch.model.kernels.lanes import WIDTH, exp, kernel, lane_array, load, log, store, uniform


@kernel
def _apply(values, exps, logs, draws):
    for index in range(len(values)):
        store(exps, index, exp(load(values, index)))
        store(logs, index, log(load(exps, index)))
        store(draws, index, uniform(7, index))


def test_vector_functions_match_numpy_and_draws_are_uniform():
    values = np.linspace(-300, 300, 4096 * WIDTH).reshape(-1, WIDTH)
    exps, logs, draws = (lane_array(len(values)) for _ in range(3))
    _apply(values, exps, logs, draws)
    np.testing.assert_allclose(exps, np.exp(values), rtol=1e-13)
    np.testing.assert_allclose(logs, np.log(exps), rtol=1e-14, atol=1e-14)
    assert kstest(draws.ravel(), "uniform").pvalue > 1e-4
    correlations = np.corrcoef(np.hstack([draws[1:], draws[:-1]]).T) - np.eye(2 * WIDTH)
    assert np.abs(correlations).max() < 5 / len(draws) ** 0.5
