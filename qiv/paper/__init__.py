"""The paper's method: selection, quasi-instruments, the partially linear fit, and its studies.

In the order that the data flow:

- `selection` chooses the kept predictors Z. The removed ones are U.
- `rank` chooses U* among them, and `whitening` turns (Z, U*) into Z̃.
- `instrument` makes V = A Z̃.
- `partially_linear` fits y = Zθ + g(V) + ξ, with one of the `smoothers`.
- `correction` joins the instrument and the fit, and adds robust errors.

`population` gives the estimator's limit in closed form, and `simulation` reruns the experiments.
"""
