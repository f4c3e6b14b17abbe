"""The discoveries of a fitted model, in the user's names and units."""

import sys
import time
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Self

import numpy as np
import pandas as pd

from qiv._display import PlainFrame
from qiv.core.linalg import Floats, Positions
from qiv.core.sample import Sample, rescale
from qiv.discovery import Candidates, Group, Posterior, find_groups, reportable, sample_posterior
from qiv.discovery.credible_sets import MIN_GAIN, variable_probabilities
from qiv.inputs.decorrelate import decorrelate, repeated_rows
from qiv.inputs.design import Design
from qiv.inputs.encoding import Encoding
from qiv.inputs.names import counted

CREDIBLE = (0.025, 0.975)
RUNNERS_UP = 5
# A Monte Carlo error past this can move a finding on or off the list.
UNSTABLE = 0.06
QUIET_SECONDS = 10.0  # a run that ends sooner needs no progress report
COLUMNS = {
    "lead": object,
    "members": object,
    **dict.fromkeys(["probability", "correlation", "effect", "ci_low", "ci_high"], float),
    "member_probabilities": object,
}


class Findings(PlainFrame):
    """A table that, when nothing was found, says so and shows the best candidates."""

    @property
    def _constructor(self) -> type["Findings"]:
        return Findings

    def __repr__(self) -> str:
        return self.attrs.get("verdict") or super().__repr__()

    def _repr_html_(self) -> str | None:
        return None if "verdict" in self.attrs else super()._repr_html_()


@dataclass(frozen=True, eq=False)
class Contenders(Candidates):
    """The candidates that are probable enough to join a finding, whose positions are `columns`.

    A finding needs only their mean cross-products, so `X` has those in as few rows as possible.
    """

    columns: Positions

    @classmethod
    def among(cls, candidates: Candidates, posterior: Posterior) -> Self:
        """Pick them from all the `candidates`."""
        variables = candidates.variables
        own = variable_probabilities(posterior, variables)
        columns = np.flatnonzero(own[variables] >= MIN_GAIN)
        X = candidates.take(columns)
        if 0 < len(columns) < len(X):
            X = np.linalg.qr(X, mode="r") * np.sqrt(len(columns) / len(X))
        return cls(X, np.empty((len(X), 0)), variables, columns)

    def take(self, positions: Positions) -> Floats:
        place = {column: k for k, column in enumerate(self.columns.tolist())}
        return self.X[:, [place[column] for column in positions.tolist()]]


@dataclass(frozen=True, eq=False)
class Discoveries:
    """A posterior, with the name of each candidate column and what one unit of it is.

    `repeats` counts the rows that copy another's predictors, unless clusters allow for them.
    """

    posterior: Posterior
    candidates: Candidates
    encoding: Encoding
    names: list[str]
    units: Floats
    fixed: Positions
    repeats: int

    @property
    def warnings(self) -> list[str]:
        """Reasons to doubt the probabilities."""
        found = []
        if (error := self.posterior.error) > UNSTABLE:
            found.append(
                f"The sampler's chains did not agree: a probability may be off by {2 * error:.2f}. "
                "Several explanations fit about equally well. Trust only the findings that stay "
                "with another random_state (--seed)."
            )
        if self.repeats:
            found.append(
                f"The discoveries count {self.repeats:,} repeats of other rows' predictors as new "
                "evidence. If they are repeated measures of one subject, pass groups (--cluster), "
                "or findings may be false."
            )
        return found

    @property
    def notes(self) -> list[str]:
        """What was done to the data."""
        if not (count := self.posterior.winsorised):
            return []
        return [f"For the discoveries, {counted(count, 'outlying response')} got less weight."]

    def table(self, fdr: float, candidates: bool = False) -> pd.DataFrame:
        """Tabulate the findings, and with `candidates` the best groups that fell short."""
        groups = find_groups(self.posterior, self.candidates, check_fdr(fdr))
        found, own = reportable(groups, fdr), self._own()
        rows = [self._row(group, own) for group in groups[: found + RUNNERS_UP]]
        table = Findings(rows, columns=list(COLUMNS)).astype(COLUMNS)
        if candidates:
            return table.assign(found=np.arange(len(table)) < found)
        findings = table.iloc[:found].copy()
        if not found:
            best = table.assign(size=table["members"].map(len))[["lead", "size", "probability"]]
            listed = best.to_string(index=False, float_format="{:.2f}".format)
            findings.attrs["verdict"] = verdict(0, fdr) + (
                f" The best candidates:\n{listed}" if len(best) else ""
            )
        return findings

    def probabilities(self) -> pd.Series:
        """Each candidate's own probability, in the order of X. Duplicates share theirs."""
        variables, own = self.candidates.variables, self._own()
        ranked = np.argsort(-self.posterior.probabilities, stable=True)
        ranked = ranked[~np.isin(ranked, self.fixed)]
        shares: dict[str, float] = {}
        for column in ranked[np.unique(variables[ranked], return_index=True)[1]].tolist():
            for name, share in self._members(column, own).items():
                shares[name] = min(shares.get(name, 0) + share, 1)
        names = [name for name in self.encoding.input_names if name in shares]
        index = pd.Index(names, name="predictor")
        return pd.Series([shares[name] for name in names], index, float, "probability")

    def _own(self) -> Floats:
        return variable_probabilities(self.posterior, self.candidates.variables)

    def _members(self, column: int, own: Floats) -> dict[str, float]:
        """The variable behind a column, and those of the column's duplicates."""
        encoding, variable = self.encoding, self.candidates.variables[column]
        names = [encoding.input_names[variable]]
        for alias in encoding.aliases.get(column, ()):
            factors = (encoding.input_names[j] for j in encoding.levels)
            names.append(next((name for name in factors if alias.startswith(f"{name}=")), alias))
        return dict.fromkeys(names, float(own[variable]) / len(set(names)))

    def _row(self, group: Group, own: Floats) -> tuple:
        members: dict[str, float] = {}
        for column in group.columns.tolist():
            members |= self._members(column, own)
        lead = group.columns[0]
        effect = np.append(group.effect, np.quantile(group.effects, CREDIBLE)) / self.units[lead]
        described = self.names[lead], tuple(members), group.probability, group.correlation
        return *described, *effect, tuple(members.values())


def check_fdr(fdr: float) -> float:
    """Refuse a rate that is no share."""
    if not isinstance(fdr, Real) or not 0 < float(fdr) < 1:
        raise ValueError(f"fdr must lie strictly between 0 and 1, such as 0.1, not {fdr!r}.")
    return float(fdr)


def verdict(found: int, fdr: float) -> str:
    """Say how much was found."""
    what = counted(found, "finding") if found else "Nothing stands out"
    return f"{what} at a posterior false discovery rate of {100 * fdr:.10g}%."


def discover(design: Design, sample: Sample, seed: int) -> Discoveries:
    """Sample the posterior, with the columns of `keep` and `include` held fixed."""
    encoding, start = design.encoding, time.monotonic()
    fixed = np.union1d(design.include, design.include if design.keep is None else design.keep)
    units = encoding.scale * sample.scale
    # A factor's reference level is a candidate too, so that it does not matter which one that is.
    factors = [
        j
        for j, levels in encoding.levels.items()
        if np.count_nonzero(encoding.source == j) == len(levels) - 1 > 1
        and j not in encoding.source[fixed]
    ]
    extra = np.empty((len(sample.y), len(factors)))
    for column, j in zip(extra.T, factors, strict=True):
        column[:] = -sample.X[:, encoding.source == j] @ units[encoding.source == j]
    units = np.append(units, rescale(extra))
    references = [f"{encoding.input_names[j]}={encoding.levels[j][0]}" for j in factors]
    candidates = Candidates(sample.X, extra, np.append(encoding.source, factors).astype(np.intp))

    def report(status: str) -> None:
        if (seconds := time.monotonic() - start) > QUIET_SECONDS:
            print(f"Sampling the discoveries: {status} ({seconds:.0f} s)", file=sys.stderr)

    # Where most responses are equal, as with yes or no, the others are the data and no outliers.
    varied = np.mean(design.y == np.median(design.y)) < 0.5 and len(np.unique(design.y)) > 2
    run = partial(sample_posterior, fixed=fixed, seed=seed, winsorise=bool(varied), report=report)
    ratio = None
    if design.weights is not None:
        # A heavy row has both more noise and a larger entry in XXᵀ, so its noise would pass for
        # many small effects. Their size is therefore learnt without the weights.
        ratio = run(decorrelate(replace(design, weights=None).sample())).ratio
    posterior = run(sample, candidates=candidates, ratio=ratio)
    repeats = repeated_rows(design.X) if design.groups is None else 0
    names = [*encoding.names, *references]
    contenders = Contenders.among(candidates, posterior)
    return Discoveries(posterior, contenders, encoding, names, units, fixed, repeats)
