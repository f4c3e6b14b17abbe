"""From the facts of a fit to words, tables, figures and the command."""
