"""Linear algebra that the stages share: least squares, fixed effects and sandwich errors."""
