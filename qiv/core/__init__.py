"""The default estimator: selected controls, and one mixed model for all the other columns.

The data flow through the modules in this order.

    sample, fixed_effects, columns    the rows, with their weights and absorbed effects
    estimates                         what an estimator is given, and what it returns
    effect                            least squares while the rows allow, and then the joint model
    least_squares
    joint                             runs the next six
      space, search, controls         what is held fixed
      shapes, treatment, outcome      the random effects on the targets, and on y
    vcov                              robust and clustered covariances
    intervals, tests

`mixed_model` has the likelihoods, and `clusters` and `weights` what those two change in them.
"""
