"""What the default instrument held fixed, what it assumed, and where it is in doubt."""

from collections import Counter
from collections.abc import Callable, Sequence
from itertools import compress

from qiv.blanket import Blanket, BlanketFit
from qiv.common.arrays import Floats
from qiv.common.names import counted, listing
from qiv.design import Encoding

NO_INSTRUMENT = "none needed"
BLIND = (
    "There are too few rows to test well for confounding that is spread thinly over very many "
    "columns. Unless it is plain, the intervals assume that there is none."
)
# From so many named predictors on, the search among their directions costs much power.
MANY_NAMED = 4
DILUTED = (
    "With many named predictors, thinly spread confounding of just one of them is harder to find, "
    "and is assumed absent unless it is plain. For the safest interval, name that one alone."
)


def instruments(fit: BlanketFit, kept: Sequence[int], encoding: Encoding) -> list[str]:
    """Describe what was held fixed for each kept predictor. Lists are complete."""
    described = []
    for column, blanket in zip(kept, fit.blankets, strict=True):
        members = [j for j in dict.fromkeys(blanket.members + fit.predictors) if j != column]
        sizes = Counter(encoding.source[members].tolist())
        names = [
            encoding.names[j] if sizes[source] == 1 else encoding.input_names[source]
            for j, source in zip(members, encoding.source[members].tolist(), strict=True)
        ]
        names = list(dict.fromkeys(names))
        if blanket.complete and len(names) > 3:
            names[2:] = [f"{names[2]} and all other removed columns"]
        parts = [
            ", ".join(names),
            counted(fit.factors, "principal component") * bool(fit.factors),
            "ridge fit on all others" * blanket.dense,
        ]
        described.append("; ".join(filter(None, parts)) or NO_INSTRUMENT)
    return described


def remarks(
    fit: BlanketFit, names: Sequence[str], scale: Floats
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the notes and the warnings about the kept predictors.

    They have these `names`, and were divided by `scale`.
    """

    def about(applies: Callable[[Blanket], object], text: str) -> tuple[str, ...]:
        found = [name for name, own in zip(names, fit.blankets, strict=True) if applies(own)]
        return (text.format(listing(found)),) if found else ()

    notes = about(
        lambda own: own.dense,
        "The data do not rule out that many other columns each confound {} a little. The "
        "interval allows for that, and is wider for it.",
    )
    if any(own.blind for own in fit.blankets):
        notes += (BLIND,)
    if fit.blend:
        notes += (
            f"The rows nearly suffice to hold every column fixed, so least squares has "
            f"{fit.blend:.0%} of the weight.",
        )
    if fit.complete and names:
        notes += ("The rows suffice to hold every column fixed, so this is least squares.",)
    cautions = about(
        lambda own: not own.small,
        "There are too few rows to hold fixed all the columns that clearly predict {}. The rest "
        "are treated as having small effects, and a large one among them would bias the estimate.",
    )
    cautions += about(
        lambda own: own.aliases,
        "Other columns add up exactly to {}, so the data cannot tell the effects apart. One column "
        "of each sum is not held fixed, and the estimate includes that column's effect.",
    )
    return notes, cautions + _discord(fit, names, scale)


def _discord(fit: BlanketFit, names: Sequence[str], scale: Floats) -> tuple[str, ...]:
    if fit.within is None or not any(own.discordant for own in fit.blankets):
        return ()
    differ = [own.discordant for own in fit.blankets]
    names = list(compress(names, differ))
    found = with_errors(names, *(fit.within / scale)[:, differ])
    return (
        f"The effect of {listing(names)} differs within and between clusters, so the clusters may "
        "confound it. The table pools the two. Comparing rows within clusters only gives "
        f"{found}. For that estimate, absorb the cluster's column (absorb, --absorb).",
    )


def with_errors(names: Sequence[str], estimates: Floats, errors: Floats) -> str:
    """List estimates with their standard errors."""
    found = [
        f"{estimate:.4g} (standard error {error:.2g}) for {listing([name])}"
        for name, estimate, error in zip(names, estimates, errors, strict=True)
    ]
    return listing(found, quote=False)
