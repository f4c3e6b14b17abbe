"""One fit from start to end: selection, instrument, inference, words."""

import warnings
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qiv.blanket.fit import rescaled
from qiv.common.arrays import Floats
from qiv.common.threads import scipy_threads
from qiv.design import Design, build_design
from qiv.forecast import StackedForecast
from qiv.inference.assemble import how_chosen, infer, rounding_variance
from qiv.inference.conformal import Forecast
from qiv.linear.clusters import decorrelate
from qiv.linear.least_squares import regress
from qiv.linear.ordering import assign_folds
from qiv.model.correction import PaperForecast, correct_with_blanket, correct_with_paper
from qiv.model.options import PAPERS, Options
from qiv.model.result import Result
from qiv.model.words import describe
from qiv.selection.working_model import select_in

FOLDS = 10


@scipy_threads()
def fit(design: Design, options: Options) -> Result:
    """Run the stages in order."""
    sample, selection, units = design.sample(), None, design.encoding.scale
    if design.keep is None:
        white = decorrelate(sample)
        selection = select_in(white, design.include, options.seed, **options.selection)
        units = units * white.scale
        del white
        kept = selection.kept
    else:
        kept = np.array(list(dict.fromkeys([*design.keep, *design.include])), dtype=np.intp)

    if options.instrument in PAPERS:
        correction = correct_with_paper(design, kept, options.instrument, **options.paper)
    else:
        correction = correct_with_blanket(design, sample, kept, options.instrument == "ols")
    if isinstance(design.noise_variance, str):
        sample = design.sample(correction.noise_variance)
    forecast: Forecast = StackedForecast(design, sample, kept, options.seed)
    if paper := correction.paper:
        forecast = paper
        if selection is not None:
            forecast = ReselectedForecast(paper.instrument, paper.fit, design, options)
    # With nothing removed, least squares on all columns is the refit too.
    if len(kept) == sample.X.shape[1] and correction.blanket and correction.blanket.complete:
        refit = correction.estimates
    else:
        refit = rescaled(regress(sample, kept, kept), sample.scale[kept])

    estimates, scale = correction.estimates, design.encoding.scale
    chosen = how_chosen(selection, design.include, refit.theta, units) if options.adjust else None
    rounding = np.diag(rounding_variance(estimates, design.y))
    added = correction.added + rounding
    inference = infer(estimates, added, scale[kept], options.robust, chosen)
    plain = infer(refit, rounding, scale[kept], options.robust)
    least_squares = None
    if correction.blanket and (complete := correction.blanket.least_squares):
        least_squares = infer(complete, rounding, scale[kept], options.robust)
    words = describe(design, options, selection, kept, correction, inference, least_squares)
    return Result(
        design,
        options,
        sample,
        selection,
        kept,
        correction,
        refit,
        inference,
        plain,
        forecast,
        words,
        least_squares,
    )


@dataclass(frozen=True)
class ReselectedForecast(PaperForecast):
    """The paper's prediction after selection, where leave-one-out errors would be too small.

    Cross-validation runs the whole fit, selection included, when the errors are first needed.
    """

    design: Design
    options: Options

    @cached_property
    def errors(self) -> Floats:
        design, errors = self.design, self.fit.loo_residuals.copy()
        rng, variance = np.random.default_rng(self.options.seed), design.noise_variance
        fold = assign_folds(design.X, design.y, FOLDS, rng, design.groups)
        for held in fold == np.unique(fold)[:, None]:
            known = variance[~held] if isinstance(variance, np.ndarray) else variance
            # A fold whose model is not identified keeps its leave-one-out errors.
            with suppress(ValueError), warnings.catch_warnings(action="ignore"):
                X, y = design.X[~held], design.y[~held]
                part = build_design(X, y, include=design.include, noise_variance=known)
                columns = part.encoding.transform(design.X[held])
                errors[held] = design.y[held] - fit(part, self.options).forecast.predict(columns)
        return errors
