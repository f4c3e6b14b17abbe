"""The working model. `program` states the Dantzig selector plainly, and the solvers tune it."""
