"""Further questions about an effect, each a thin layer on the core."""
