"""The claims of Xu, Zhang and Chiou's section 5 that do not hold here, each with its cause."""

from validation.papers.cells import Exemption, explained, unknown
from validation.papers.xu.claims import Claim

BANDWIDTH = explained(
    "The bandwidth",
    "The methods' order for the slope turns on the bandwidth, which the paper does not give. A "
    "wide one leaves the later components almost no variance, so any weight on them is costly. "
    "These claims hold on the same runs at fdapace's default, though that undoes some others.",
)
AT_THE_MEDIAN = unknown(
    "Design I at the median",
    "Smoothed BIC is slightly ahead of averaging at most points, and BIC is close behind. The same "
    "is so at fdapace's bandwidths.",
)
SLOPE_IN_THE_TAIL = unknown(
    "FVE90's slope in the tail",
    "It is behind smoothed BIC and BIC at our bandwidths. At fdapace's it leads, but FVE95 is then "
    "ahead of averaging.",
)
LISTED = {
    ("Figure 3", "tau = 0.5: MA is mostly best at n = 100 and 200"): AT_THE_MEDIAN,
    ("Figure 3", "tau = 0.5: AIC and BIC are worst"): AT_THE_MEDIAN,
    ("Figure S.1", "tau = 0.5: FVE90 is best"): BANDWIDTH,
    ("Figure S.1", "tau = 0.5: AIC and SAIC are worst"): BANDWIDTH,
    ("Figure S.1", "tau = 0.5: MA has no advantage over BIC, SBIC and FVE95"): BANDWIDTH,
    ("Figure S.1", "tau = 0.05: MA and FVE90 are best"): SLOPE_IN_THE_TAIL,
}


def exemption_for(ours: Claim, as_fdapace: Claim) -> Exemption | None:
    """The bandwidth is a cause only if the claim does hold at the other one."""
    exemption = LISTED.get((ours.figure, ours.text))
    return None if exemption == BANDWIDTH and not as_fdapace.holds else exemption
