"""Odds ratios and rate ratios with many controls."""
