"""The figures, which `qiv.plots` makes public."""
