import numpy as np
import pytest
from scipy.stats import norm

from qavg import auto
from qavg.methods.hinges.blend import latent_quantile
from tests.oracles import loss


@pytest.mark.parametrize("sign", [1, -1])
def test_censored_residuals_give_the_latent_quantile(sign):
    random = np.random.default_rng(0)
    centre, noise = random.normal(size=(2, 40_000))
    y = np.maximum(centre + noise, 0)
    tau = 0.5 - sign * 0.4
    found = latent_quantile(sign * (y - centre), y == 0, tau, random.uniform(1, 2, 40_000))
    assert found == pytest.approx(norm.ppf(tau), abs=0.05)


def test_the_low_quantile_of_rare_counts_stays_at_zero():
    losses = np.zeros(2)
    for seed in range(6):
        random = np.random.default_rng(seed)
        X = random.exponential(size=(1060, 4))
        y = random.poisson(0.2 + 0.2 * X[:, 0])
        predictions = auto(y[:60], X[:60], 0.05).predict(X[60:])
        losses += [loss(y[60:] - predictions, 0.05), loss(y[60:], 0.05)]
    assert losses[0] < 1.03 * losses[1]
