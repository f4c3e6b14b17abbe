"""The frozen result of a fit. What costs more is computed when first asked for, and kept."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qiv.blanket.fit import estimate
from qiv.common.arrays import Floats, Positions
from qiv.common.threads import scipy_threads
from qiv.design import Design
from qiv.inference import Inference, WaldTest, wald
from qiv.inference.assemble import rounding_variance
from qiv.inference.conformal import Forecast
from qiv.linear.clusters import decorrelate
from qiv.linear.sample import Sample
from qiv.linear.sandwich import Estimates
from qiv.model.correction import Correction
from qiv.model.discoveries import Search, search
from qiv.model.options import Options
from qiv.model.words import Words
from qiv.selection import DantzigPath, Selection, dantzig_path


@dataclass(frozen=True, eq=False)
class Result:
    """What each stage found.

    `kept` are positions in the design. `correction` and the plain `refit` are on standardised
    columns; `inference` and `plain` are the same two in the user's units. `least_squares` is the
    fit on all columns, where that exists and the default is something else.
    """

    design: Design
    options: Options
    weighted: Sample
    selection: Selection | None
    kept: Positions
    correction: Correction
    refit: Estimates
    inference: Inference
    plain: Inference
    forecast: Forecast
    words: Words
    least_squares: Inference | None = None

    def predict_working(self, Z: Floats) -> Floats:
        """The paper's (3.4), from the standardised kept columns."""
        return self.correction.level + Z @ self.correction.estimates.theta

    def predict_refit(self, Z: Floats) -> Floats:
        """The paper's (3.5), from the standardised kept columns."""
        shift, coef = self._through_origin
        return (Z + shift) @ coef

    @cached_property
    def _through_origin(self) -> tuple[Floats, np.ndarray]:
        design, kept = self.design, self.kept
        shift = design.encoding.centre[kept] / design.encoding.scale[kept]
        root = np.ones(len(design.y)) if design.weights is None else design.weights**0.5
        Z = (design.X[:, kept] + shift) * root[:, None]
        return shift, np.linalg.lstsq(Z, design.y * root, rcond=None)[0]

    @cached_property
    def sample(self) -> Sample:
        """The weighted rows, with the noise uncorrelated within clusters."""
        return decorrelate(self.weighted)

    @cached_property
    @scipy_threads()
    def search(self) -> Search:
        """The posterior behind the discoveries."""
        return search(self.design, self.sample, self.options.seed)

    @cached_property
    @scipy_threads()
    def bias_test(self) -> WaldTest:
        """Hausman's test of the plain refit against the blanket fit."""
        sample, kept = self.weighted, self.kept
        fit = self.correction.blanket or estimate(sample, kept, kept)
        units, guarantee = 1 / self.design.encoding.scale[kept], self.words.bias_guarantee
        rounding = rounding_variance(fit.estimates, self.design.y)
        return wald.bias_test(self.refit, fit.estimates, rounding, units, guarantee)

    @cached_property
    def selection_path(self) -> tuple[DantzigPath, list[str]]:
        """The Dantzig path down to the chosen λ, and the names of its columns."""
        design, selection = self.design, self.selection
        if selection is None or selection.lam is None or selection.selector != "dantzig":
            raise ValueError("Only a model whose columns the Dantzig selector chose has a path.")
        everything = np.arange(design.X.shape[1])
        columns = everything if selection.screened is None else selection.screened
        sample = self._selected_on()
        basis = np.linalg.qr(sample.X[:, design.include])[0]
        X = sample.X[:, columns] / np.sqrt(len(design.y))
        X -= basis @ (basis.T @ X)
        path = dantzig_path(X, sample.y, selection.lam)
        return path, [design.encoding.names[j] for j in columns]

    def _selected_on(self) -> Sample:
        """The rows as the selector saw them, which was before any variances were estimated."""
        estimated = isinstance(self.design.noise_variance, str)
        return decorrelate(self.design.sample()) if estimated else self.sample
