"""The default estimator: selected controls, and one mixed model for all the other columns."""
