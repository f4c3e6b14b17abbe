"""Whether the estimator that was asked for can serve the weights, effects and clusters."""

import numpy as np

from qiv.common.names import listing
from qiv.design import Design
from qiv.model.options import PAPERS, Options

# With fewer rows than this in the rarer outcome, an estimate's law is far from normal.
FEW_EVENTS = 10
# With fewer effective rows than this, the few heaviest decide both an estimate and its error.
FEW_EFFECTIVE = 100


def check_sampling(design: Design, options: Options) -> tuple[str, ...]:
    """Refuse what cannot be served, and return warnings."""
    used = {
        "sampling weights (sample_weight, --weights)": design.weights is not None,
        "fixed effects (absorb, --absorb)": bool(design.factors),
        "two-way clusters": len(design.clusters) > 1,
    }
    if options.instrument in PAPERS and any(used.values()):
        unserved = listing([name for name, given in used.items() if given], quote=False)
        raise ValueError(
            f"instrument={options.instrument!r} is the paper's, and does not provide for "
            f"{unserved}. Use the default instrument, 'blanket'."
        )
    found = []
    if design.weights is not None and not options.robust:
        found.append(
            "Classical errors take the weights for inverse variances. For sampling weights they "
            "are wrong: use covariance='robust'."
        )
    if design.weights is not None:
        effective = len(design.y) / np.mean(design.weights**2)
        if effective < FEW_EFFECTIVE and 2 * effective < len(design.y):
            found.append(
                f"The weights are so unequal that the {len(design.y):,} rows count as about "
                f"{effective:.0f} (Kish's effective size). The intervals may cover less often than "
                "stated. Check the largest weights."
            )
    if design.outcomes and (rarer := int(np.bincount(design.y.astype(int)).min())) < FEW_EVENTS:
        found.append(
            f"The rarer of the response's two values is in only {rarer} of the rows, so the "
            "intervals and p-values are rough."
        )
    return tuple(found)
