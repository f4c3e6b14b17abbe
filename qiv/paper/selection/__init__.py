"""The choice of the working model.

- `working_model` runs the selection, with σ from `noise`, and λ and the selector from `penalised`.
- `program` states the Dantzig selector, its certificate, and a plain solution in cvxpy.
- `solver` solves it at one λ and `path` at every λ, by the method of `simplex`. `start` and
  `refine` find that method a basis near the optimum.
- `conditions` checks coefficients against Proposition 2.1.
"""
