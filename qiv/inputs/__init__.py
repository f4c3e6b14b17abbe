"""From files, data frames and formulas to arrays, by the same rules for every kind of input."""
