"""Non-linear confounding and average effects, beside DoubleML with boosted trees."""
