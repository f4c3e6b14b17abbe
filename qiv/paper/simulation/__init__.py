"""Simulation studies, and the paper's experiments.

- `setting` draws data, `runner` fits estimators to the draws, and `study` scores and sums them up.
  `checkpoint` lets a stopped run resume.
- `experiments` declares the paper's designs, `reproduction` runs them, and `comparison` puts the
  results beside the published ones.
"""
