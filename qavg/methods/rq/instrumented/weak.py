"""The strength of the instruments, and the test of trial effects that holds when they are weak.

`effective_f` measures the first stage. `inverted_test` computes the test along lines of trial
effects, from which `qavg.inference.inversion` reads intervals.

The test is Chernozhukov and Hansen's (2008) in the form of a score test. Fit ``y - D a`` on X
alone. At the true a, the instruments are uncorrelated with the signs of those residuals, whatever
their strength. The m instruments are used as they are, and not combined by a first stage, whose
noise would bias the test. `equation` defines D and X, and `roots` the units.
"""

from typing import NamedTuple

import numpy as np

from qavg.core.arrays import LEAST_POSITIVE, Floats
from qavg.core.lazy_scipy import special
from qavg.core.loss import normal_density
from qavg.exceptions import InferenceError
from qavg.inference.covariance import Covariance
from qavg.inference.inversion import InvertedTest
from qavg.inference.sums import SumOverRows
from qavg.methods.rq.instrumented.algorithm import InstrumentedFit
from qavg.methods.rq.instrumented.equation import Equation
from qavg.methods.rq.instrumented.roots import FAR, RootSearch, residual_spread
from qavg.solver.simplex.solve import NO_HINT

_NEAR_RADII = (0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 4.0, 5.5, 8.0)  # of trial effects, in standard errors
_GROWTH = 2.0  # from each further radius to the next
_LINES = 12  # through the estimate, for two effects
_WIDEST_STEP = 0.5  # in units: a larger standard error counts as this
_KERNEL_WIDTH = 1.0  # times the residuals' spread and n^(-1/5)
_DENSITY_FLOOR = 0.01  # this share of the mean density is added to each row's
_SINGULAR = 1e-9  # a singular value counts as 0 at this share of the largest


def effective_f(equation: Equation, weights: Floats, sums: SumOverRows) -> Floats:
    """The (k,) effective F statistics of the first stage (Montiel Olea and Pflueger 2013).

    With one instrument, that is the robust F. With two endogenous columns, each is first made free
    of the other, as by Sanderson and Windmeijer (2016).
    """
    root = np.sqrt(weights)[:, None]
    basis = np.linalg.qr(equation.on_exogenous.resid(equation.instruments, weights) * root)[0]
    net = equation.on_exogenous.resid(equation.D, weights) * root
    explained = basis.T @ net
    m, k = explained.shape
    if k == 2:
        # The two-stage least squares slope of each column on the other.
        slopes = explained[:, 0] @ explained[:, 1] / (explained[:, ::-1] ** 2).sum(axis=0)
        net = net - net[:, ::-1] * slopes
        explained = basis.T @ net
    resid = net - basis @ explained
    variances = np.array(
        [np.sum(sums.covariance(basis * each[:, None]).errors() ** 2) for each in resid.T]
    )
    if sums.is_by_row:
        rows = len(weights)
        variances *= rows / max(rows - equation.kept.sum() + k - m, 1)
    with np.errstate(divide="ignore"):
        return np.asarray((explained**2).sum(axis=0) / variances * m / (m - k + 1))


class _Trial(NamedTuple):
    """The test at one value of the effects."""

    statistic: float  # chi-squared with m degrees of freedom
    coef: Floats  # (p,)
    spread: float  # of the residuals


class _ScoreTest:
    """The test as a function of the trial effects. Each fit starts from the one before."""

    def __init__(self, fit: InstrumentedFit, sums: SumOverRows) -> None:
        self._equation = fit.equation
        self._tau = fit.tau
        self._sums = sums
        self._basis = NO_HINT

    def at(self, effects: Floats) -> _Trial:
        equation = self._equation
        design = equation.design
        solution = equation.fit_given(effects, self._tau, self._basis)
        self._basis = solution.basis
        # Under density weights, the part of the instruments that is net of X has a score that the
        # error in X's coefficients does not move.
        spread = residual_spread(solution.resid, design.weights)
        density = normal_density(
            solution.resid / (_KERNEL_WIDTH * spread * len(design) ** (-1 / 5))
        )
        weights = design.weights * (density + _DENSITY_FLOOR * density.mean() + LEAST_POSITIVE)
        net = equation.on_exogenous.resid(equation.instruments, weights)
        # `dual` has each row's weight times ``tau - (r < 0)``.
        signs = solution.dual
        if self._sums.is_by_row and design.effects is None:  # their variance is known
            signs = design.weights * np.sqrt(self._tau * (1 - self._tau))
        cov = self._sums.covariance(net * signs[:, None])
        statistic = self._chi_squared(solution.dual @ net, cov)
        return _Trial(statistic, solution.coef, spread)

    def _chi_squared(self, score: Floats, cov: Covariance) -> float:
        """The score's squared length. A variance around an estimated mean needs Hotelling's F."""
        m = len(score)
        if m > cov.df:
            raise InferenceError(
                f"The instruments are weak, and the test that allows for it needs more clusters "
                f"than the {m} instruments. Use fewer instruments, or smaller clusters."
            )
        root = np.asarray(np.linalg.qr(cov.along(np.eye(m)), mode="r"))
        whitened = np.linalg.lstsq(root.T, score, rcond=_SINGULAR)[0]
        statistic = float(whitened @ whitened)
        if not self._sums.is_centred:
            return statistic
        df = cov.df - m + 1
        pvalue = special.fdtrc(m, df, statistic * df / (m * cov.df))
        return float(special.chdtri(m, max(pvalue, LEAST_POSITIVE)))


def inverted_test(
    fit: InstrumentedFit, roots: Floats, estimates: Floats, cov: Covariance, sums: SumOverRows
) -> InvertedTest:
    """The test along lines through the fit, and through any other of the (any, k) `roots`.

    `estimates` has the reported coefficients, and `cov` their covariance as if the instruments were
    strong.
    """
    equation = fit.equation
    columns = equation.design.shown_of(fit.kept)
    places = np.searchsorted(columns, equation.endogenous)
    root = np.nan_to_num(cov.compact().along(np.eye(len(columns))))
    test = _ScoreTest(fit, sums)
    usual_spread = test.at(fit.effects).spread
    lines = _trial_effects(fit, roots[int(fit.is_root) :], root[:, places])
    trials = [[test.at(effects) for effects in line] for line in lines]

    statistics = np.array([[trial.statistic for trial in line] for line in trials])
    df = equation.instruments.shape[1] - len(places) + 1
    if df == 1:  # the least is about 0, unless there is no root; so some value is always accepted
        statistics -= statistics.min()

    # The others' covariance given the effects is what their own root leaves of it.
    given = root - root[:, places] @ np.linalg.lstsq(root[:, places], root, rcond=None)[0]
    given[:, places] = 0.0
    return InvertedTest(
        distances=np.sqrt(statistics),
        df=df,
        offsets=np.array([[trial.coef[columns] for trial in line] for line in trials]) - estimates,
        root=given,
        scales=np.array([[trial.spread for trial in line] for line in trials]) / usual_spread,
    )


def _trial_effects(fit: InstrumentedFit, other_roots: Floats, root: Floats) -> Floats:
    """The (L, P, k) trial effects, spaced by their covariance, of which `root` is a square root."""
    search = RootSearch(fit.equation, fit.tau)
    centres = (np.vstack([fit.effects, other_roots]) - search.start) / search.unit
    k = centres.shape[1]
    _, errors, axes = np.linalg.svd(root / search.unit, full_matrices=False)
    is_known = errors.all() and len(errors) == k
    steps = errors[:, None] * axes if is_known else np.diag(search.rough_error)
    reach = FAR * (1 + np.abs(centres).max())
    if k == 1:
        step = min(abs(steps[0, 0]), _WIDEST_STEP * (1 + abs(centres[0, 0])))
        points = [centre + step * _radii(reach / step) for centre in centres]
        if step > _WIDEST_STEP:  # the test changes fastest near the plain estimate
            points.append(_WIDEST_STEP * _radii(0.0))
        return search.effects(np.unique(np.concatenate(points))[None, :, None])
    angles = np.pi * np.arange(_LINES) / _LINES
    directions = np.column_stack([np.cos(angles), np.sin(angles)]) @ steps
    radii = _radii(reach / np.linalg.norm(directions, axis=1).min())
    moves = directions[:, None] * radii[:, None]
    return search.effects(np.concatenate([centre + moves for centre in centres]))


def _radii(farthest: float) -> Floats:
    """Rising distances on both sides of 0, dense nearby, that reach at least to `farthest`."""
    radii = list(_NEAR_RADII)
    while radii[-1] < farthest:
        radii.append(radii[-1] * _GROWTH)
    return np.concatenate([-np.array(radii[::-1]), [0.0], radii])
