"""What is to be said of any errors that rest on clusters."""

from dataclasses import replace

from qavg.core.arrays import Mask
from qavg.data.design import Design
from qavg.data.groups import Groups
from qavg.exceptions import InferenceError
from qavg.inference.clusters import few_clusters
from qavg.inference.covariance import Covariance


def clustered(
    spread: Covariance, design: Design, clusters: Groups | None, lone: Mask
) -> Covariance:
    """With its notes, and no error for a `lone` coefficient, which rests on one cluster or row."""
    unit = "row or date" if clusters is None else "cluster"
    if lone.all():
        remedy = "Use fewer terms." if clusters is None else "Use se='ker', or smaller clusters."
        raise InferenceError(
            f"Every coefficient rests on a single {unit}, so variation between them cannot be "
            f"measured. {remedy}"
        )
    if clusters is not None and (design.effects is not None or design.clusters is None):
        spread = spread.noting(f"Standard errors are clustered by {' and '.join(clusters.names)}.")
    if (lone & ~spread.root.lacking).any():
        spread = replace(spread, root=spread.root.without(lone)).noting(
            f"A coefficient that rests on a single {unit}, as its own dummy does, has no standard "
            f"error. That holds for {lone.sum()} here."
        )
    if spread.signs is not None and (spread.root.squares(None, spread.signs) <= 0).any():
        spread = spread.noting(
            "Where a two-way variance is not positive, the mean of the two one-way variances "
            "takes its place."
        )
    return spread.doubting(few_clusters(clusters))
