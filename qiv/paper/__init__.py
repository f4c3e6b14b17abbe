"""The paper's method: selection, quasi-instruments, the partially linear fit, and its studies."""
