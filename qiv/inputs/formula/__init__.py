"""From a formula and a table to the predictors, the response and the labels of a fit."""
