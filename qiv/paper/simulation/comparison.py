"""The published figures beside ours, and the paper's conclusions put to both."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib.resources import files

import numpy as np
import pandas as pd

from qiv.paper.simulation.experiments import TABLES, experiments

FIGURE = ["setting", "estimator", "metric"]
METHODS = ["method1", "method2"]
BASELINES = ("gauss-dantzig", "refit")
# How we read the paper's words: "almost all" is four in five, and "comparable" or "a small
# difference" is within a quarter.
ALMOST_ALL = 0.8
COMPARABLE = 1.25


def published() -> pd.DataFrame:
    """Return the 472 figures of Tables 1 to 5 of Lin, Zhu and Gai.

    Returns
    -------
    DataFrame
        The columns ``setting, estimator, metric, mean, sd``, then the settings' labels. The
        baseline's one prediction error, that of (3.5), is under ``pe``.
    """
    with files(__package__).joinpath("published.csv").open(encoding="utf-8") as file:
        cells = pd.read_csv(file, comment="#", index_col="setting").stack()
    numbers = cells.str.extract(r"(?P<mean>\S+) \((?P<sd>\S+)\)").astype(float)
    numbers.index = pd.MultiIndex.from_tuples(
        [(setting, *column.split()) for setting, column in cells.index], names=FIGURE
    )
    labels = {row.name: dict(row.labels) for table in TABLES for row in experiments(table)}
    by_setting = pd.DataFrame(labels.values(), index=list(labels)).drop(columns="selection")
    return numbers.reset_index().join(by_setting.astype({"case": "Int64"}), on="setting")


def compare(results: pd.DataFrame) -> pd.DataFrame:
    """Put our figure, and its ratio to the published one, beside each published figure.

    Parameters
    ----------
    results : DataFrame
        Summaries of the paper's experiments, as `read_results` returns them.

    Returns
    -------
    DataFrame
        One row for each published figure of the tables in `results`.
    """
    theirs = published().rename(columns={"mean": "published", "sd": "published_sd"})
    theirs = theirs[theirs["table"].isin(results["table"])]
    ours = results.rename(columns={"mean": "ours", "sd": "ours_sd"})
    both = theirs[["table", *FIGURE, "published", "published_sd"]].merge(
        ours[[*FIGURE, "ours", "ours_sd", "mc_error"]], how="left", on=FIGURE
    )
    return both.assign(
        ratio=both["ours"] / both["published"], sd_ratio=both["ours_sd"] / both["published_sd"]
    )


# Each function below takes the figures, with a row for each setting and a column for each
# (statistic, metric, estimator), and returns the ratios that a conclusion says are small.


def _against(figures: pd.DataFrame, baseline: str, metric: str, of: str = "mean") -> pd.DataFrame:
    theirs = figures[of, metric.removesuffix("_working"), baseline]
    return figures[of][metric][METHODS].div(theirs, axis=0)


def _spread(figures: pd.DataFrame, baseline: str) -> pd.DataFrame:
    return pd.concat([_against(figures, baseline, m, "sd") for m in ("mse", "pe", "pe_working")])


def _gain_by_case(figures: pd.DataFrame, baseline: str) -> pd.DataFrame:
    return 1 / _first_over_second(_against(figures, baseline, "mse"))


def _first_over_second(figures: pd.DataFrame) -> pd.DataFrame:
    first, second = (figures.xs(case, level="case").droplevel("setting") for case in (1, 2))
    return first / second


def _mse_by_case(figures: pd.DataFrame) -> pd.DataFrame:
    return _first_over_second(figures["mean"]["mse"][METHODS])


def _mse_by_rho(figures: pd.DataFrame) -> pd.DataFrame:
    mse = figures["mean"]["mse"][METHODS].sort_index(level="rho")
    return (mse.groupby(level="case").shift() / mse).drop(mse.index[0][1], level="rho")


def _two_predictions(figures: pd.DataFrame) -> pd.DataFrame:
    ratios = figures["mean"]["pe"][METHODS] / figures["mean"]["pe_working"][METHODS]
    return ratios.where(ratios > 1, 1 / ratios)


@dataclass(frozen=True)
class Claim:
    """A conclusion: in these tables, at least this share of the ratios is below the limit."""

    tables: tuple[int, ...]
    statement: str
    ratios: Callable[..., pd.DataFrame]
    needs_baseline: bool = True
    limit: float = 1.0
    share: float = 1.0


_MSE, _PE, _PE_WORKING = (partial(_against, metric=m) for m in ("mse", "pe", "pe_working"))

CLAIMS = (
    Claim((1, 2, 3, 4), "Smaller MSE in every row", _MSE),
    Claim((1, 2, 3, 4), "(3.3) predicts better in every row", _PE),
    Claim((1, 2, 3, 4), "(3.4) predicts better in every row", _PE_WORKING),
    Claim((1, 2, 3, 4), "Errors vary less in almost every row", _spread, share=ALMOST_ALL),
    Claim(
        (1, 2),
        "(3.3) and (3.4) differ little",
        _two_predictions,
        needs_baseline=False,
        limit=COMPARABLE,
        share=ALMOST_ALL,
    ),
    Claim(
        (3,), "MSE rises with the correlation", _mse_by_rho, needs_baseline=False, share=ALMOST_ALL
    ),
    Claim(
        (3,),
        "Smaller MSE in the better working model",
        _mse_by_case,
        needs_baseline=False,
        share=ALMOST_ALL,
    ),
    Claim((4,), "Larger gain in the worse working model", _gain_by_case, share=ALMOST_ALL),
    Claim((5,), "Smaller MSE in almost every row", _MSE, share=ALMOST_ALL),
    Claim((5,), "(3.3) predicts better in almost every row", _PE, share=ALMOST_ALL),
    Claim((5,), "(3.4) predicts comparably", _PE_WORKING, limit=COMPARABLE, share=ALMOST_ALL),
)


def _wide(figures: pd.DataFrame, table: int) -> pd.DataFrame:
    rows = figures[figures["table"] == table]
    index = ["setting", "rho", "case"] if table in (3, 4) else ["setting"]
    wide = rows.pivot(index=index, columns=["metric", "estimator"], values=["mean", "sd"])
    # A metric of which every fit failed is missing, and then counts against a claim.
    metrics, estimators = ("mse", "pe", "pe_working"), (*METHODS, *BASELINES)
    return wide.reindex(columns=pd.MultiIndex.from_product([("mean", "sd"), metrics, estimators]))


def conclusions(results: pd.DataFrame) -> pd.DataFrame:
    """Test what the paper concludes about Methods 1 and 2, on its figures and on ours.

    Parameters
    ----------
    results : DataFrame
        Summaries of the paper's experiments, as `read_results` returns them.

    Returns
    -------
    DataFrame
        One row for each ``table``, ``claim``, ``source`` of figures and ``baseline``. Of so many
        ``comparisons``, ``agreeing`` support the claim, and ``holds`` says if that is enough.
        ``median_ratio`` gives the size of the effect; below 1 is in the claim's favour.
    """
    sources = {
        "published": published(),
        "ours": results[~results["setting"].str.endswith("reselected")],
    }
    verdicts = []
    for table in sorted(set(sources["ours"]["table"])):
        wide = {source: _wide(figures, table) for source, figures in sources.items()}
        for claim in (claim for claim in CLAIMS if table in claim.tables):
            trials = [("published", BASELINES[0]), *(("ours", name) for name in BASELINES)]
            if not claim.needs_baseline:
                trials = [(source, "none") for source in sources]
            for source, baseline in trials:
                against = (baseline,) if claim.needs_baseline else ()
                ratios = pd.Series(np.ravel(claim.ratios(wide[source], *against)))
                agrees = ratios < claim.limit
                verdicts.append(
                    {
                        "table": table,
                        "claim": claim.statement,
                        "source": source,
                        "baseline": baseline,
                        "agreeing": agrees.sum(),
                        "comparisons": len(ratios),
                        "median_ratio": ratios.median(),
                        "holds": agrees.mean() >= claim.share,
                    }
                )
    return pd.DataFrame(verdicts)
