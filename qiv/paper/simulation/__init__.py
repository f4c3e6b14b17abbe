"""Simulation studies, and the paper's experiments."""
