"""The options of `rq`, `crq` and the distributional effects that say how a sample was drawn.

They are `cluster`, `strata`, `replicates` and `replicate_scale`, which `rq` documents.
`SurveyOptions` builds a design with them, and `check_replicates` refuses the options for standard
errors that do not go with replicate weights.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from qavg.core import checks
from qavg.data.building.build import DataOptions, build
from qavg.data.building.sample import with_replicates
from qavg.data.design.design import Design
from qavg.data.design.survey import replicate_names
from qavg.inference.regression import RESAMPLED_KINDS, CovarianceOptions


class SurveyOptions(NamedTuple):
    """The arguments of these names as the user gave them, not yet checked."""

    cluster: object
    strata: object
    replicates: object
    replicate_scale: object

    def build(
        self,
        formula: object,
        data: object,
        reading: DataOptions,
        *,
        extras: Mapping[str, object] | None = None,
        reserved: Collection[str] = (),
        takes_smooths: bool = False,
        takes_instruments: bool = False,
    ) -> Design:
        """Check these options, and build the design with its clusters, strata and replicates.

        The arguments are those of `qavg.data.building.build.build`.
        """
        has_replicates = self.replicates is not None
        checks.refuse_unused(
            "with `replicates`, which hold the whole design",
            cluster=has_replicates and self.cluster is not None,
            strata=has_replicates and self.strata is not None,
        )
        checks.refuse_unused(
            "with `strata` or `replicates`, for which the survey's weights go in weights=",
            freq_weights=reading.freq_weights is not None
            and (has_replicates or self.strata is not None),
        )
        design = build(
            formula,
            data,
            reading,
            extras={"cluster": self.cluster, "strata": self.strata, **(extras or {})},
            reserved=[*reserved, *replicate_names(self.replicates)],
            takes_smooths=takes_smooths,
            takes_instruments=takes_instruments,
        )
        return with_replicates(design, self.replicates, self.replicate_scale)


def check_replicates(design: Design, cov_options: CovarianceOptions) -> None:
    """Refuse the options that replicates would leave without effect."""
    if design.replicates is not None:
        checks.refuse_unused(
            f"with se={cov_options.kind!r}", replicates=cov_options.kind not in RESAMPLED_KINDS
        )
        checks.refuse_unused(
            "with `replicates`",
            boot=cov_options.boot != "pairs",
            draws=cov_options.sets_draws,
            bandwidth=cov_options.sets_density,
            lags=cov_options.lags is not None,
        )
