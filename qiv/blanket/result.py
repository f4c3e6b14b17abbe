"""What the default instrument finds."""

from dataclasses import dataclass

from qiv.common.arrays import Floats
from qiv.linear.sandwich import Estimates


@dataclass(frozen=True)
class Blanket:
    """The instruments of one kept predictor.

    Attributes
    ----------
    members : tuple of int
        Positions of the other columns that are held fixed, the closest first.
    summed : int
        Always 0, but in a model stored by qiv 0.2 or earlier.
    aliases : tuple of int
        Columns that would have explained the predictor exactly, and were passed over.
    small : bool
        False if the search ran out of rows while columns still qualified.
    dense : bool
        Whether the allowance for dependence on very many columns widened the interval much.
    blind : bool
        Whether the rows were too few to test for such dependence.
    complete : bool
        Whether every other column is held fixed.
    strata : str
        Always empty, but in a model stored by qiv 0.2.
    discordant : bool
        Whether the estimate within clusters differs clearly from this pooled one.
    """

    members: tuple[int, ...]
    summed: int = 0
    aliases: tuple[int, ...] = ()
    small: bool = True
    dense: bool = False
    blind: bool = False
    complete: bool = False
    strata: str = ""
    discordant: bool = False


@dataclass(frozen=True)
class BlanketFit:
    """The outcome of `fit_blanket`.

    Attributes
    ----------
    estimates : Estimates
        Coefficients of the columns as given, with what their errors need.
    blankets : tuple of Blanket
        One for each kept predictor.
    factors : int
        Principal components of the removed columns that are held fixed for all.
    predictors : tuple of int
        Columns that are held fixed for all, because they clearly predict y.
    ratio : float
        The variance of the other columns' joint effect, over that of the noise.
    complete : bool
        Whether the fit is ordinary least squares on all columns.
    controls, shapes : None
        Accepted for earlier programs, and not used.
    blend : float
        The weight of least squares, if the fit lies between it and the joint model.
    within : ndarray of shape (2, q)
        The estimates within clusters and their standard errors; NaN unless `discordant`.
    least_squares : Estimates or None
        The fit on all columns, if it exists and this fit is not `complete`.
    """

    estimates: Estimates
    blankets: tuple[Blanket, ...]
    factors: int = 0
    predictors: tuple[int, ...] = ()
    ratio: float = 0.0
    complete: bool = False
    controls: None = None
    shapes: Floats | None = None
    blend: float = 0.0
    within: Floats | None = None
    least_squares: Estimates | None = None
