"""Other packages' quantile methods, each tuned by its own cross-validation for each quantile.

Each takes ``(y, X, taus)``, runs on one thread, and returns what gives the (rows, quantiles)
predictions of a new X.
"""

from collections.abc import Callable, Sequence

import numpy as np

from qavg.core.arrays import Floats
from qavg.core.loss import row_loss
from validation.report import Unavailable

try:
    import lightgbm
    from quantile_forest import RandomForestQuantileRegressor
    from sklearn.linear_model import QuantileRegressor
    from sklearn.metrics import make_scorer, mean_pinball_loss
    from sklearn.model_selection import GridSearchCV, KFold
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler
except ImportError as error:
    raise Unavailable(f"{error}. The benchmark needs `pip install -e '.[dev]'`.") from error

Predictor = Callable[[Floats], Floats]

LEAF_SIZES = (2, 5, 12)  # of the forest
LEAVES = (4, 16)  # of a boosted tree
MOST_ROUNDS = 400
PATIENCE = 50  # rounds without a gain, after which the search stops


def _side_by_side(each: Sequence[Predictor]) -> Predictor:
    return lambda new: np.column_stack([predict(new) for predict in each])


def forest(y: Floats, X: Floats, taus: Sequence[float]) -> Predictor:
    """The leaf size is chosen out of bag."""
    forests = [
        RandomForestQuantileRegressor(
            100, min_samples_leaf=size, max_features=0.5, max_samples_leaf=None, random_state=0
        ).fit(X, y)
        for size in LEAF_SIZES
    ]
    left_out = np.array([own.predict(X, list(taus), oob_score=True) for own in forests])
    left_out = left_out.reshape(len(forests), len(y), len(taus))

    def at(place: int, tau: float) -> Predictor:
        best = forests[row_loss(y - left_out[:, :, place], tau).mean(axis=1).argmin()]
        return lambda new: best.predict(new, tau)

    return _side_by_side([at(place, tau) for place, tau in enumerate(taus)])


def boosting(y: Floats, X: Floats, taus: Sequence[float]) -> Predictor:
    """The leaves and the rounds are chosen by four folds."""
    return _side_by_side([_boosting_at(y, X, tau) for tau in taus])


def _boosting_at(y: Floats, X: Floats, tau: float) -> Predictor:
    common = {
        "objective": "quantile",
        "alpha": tau,
        "learning_rate": 0.08,
        "min_data_in_leaf": int(np.clip(len(y) // 50, 5, 20)),  # its own 20 cripples a small sample
        "num_threads": 1,
        "seed": 0,
        "verbose": -1,
    }
    tried = []
    for leaves in LEAVES:
        history = lightgbm.cv(
            common | {"num_leaves": leaves},
            lightgbm.Dataset(X, y),
            MOST_ROUNDS,
            nfold=4,
            stratified=False,
            callbacks=[lightgbm.early_stopping(PATIENCE, verbose=False)],
        )
        losses = history["valid quantile-mean"]
        tried.append((min(losses), leaves, int(np.argmin(losses)) + 1))
    _, leaves, rounds = min(tried)
    return lightgbm.train(common | {"num_leaves": leaves}, lightgbm.Dataset(X, y), rounds).predict


def penalised(y: Floats, X: Floats, taus: Sequence[float]) -> Predictor:
    """The best of five penalties on standardised columns, by three folds."""
    return _side_by_side([_penalised_at(y, X, tau) for tau in taus])


def _penalised_at(y: Floats, X: Floats, tau: float) -> Predictor:
    # Noise in the gradient of the loss, which the penalty has to outweigh, is of this size.
    noise = np.sqrt(tau * (1 - tau) / len(y))
    search = GridSearchCV(
        QuantileRegressor(quantile=tau),
        {"alpha": noise * np.array([0.1, 0.3, 0.7, 1.5, 3])},
        scoring=make_scorer(mean_pinball_loss, alpha=tau, greater_is_better=False),
        cv=KFold(3, shuffle=True, random_state=0),
    )
    return make_pipeline(StandardScaler(), search).fit(X, y).predict


TREES = {"quantile forest": forest, "LightGBM": boosting}
RIVALS = TREES | {"QuantileRegressor": penalised}
