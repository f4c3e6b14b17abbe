"""Users' text as text, in a notebook and in a terminal."""

import re

import pandas as pd

# Escape sequences move the cursor, and the direction overrides reverse what follows them.
CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """Spell out the characters that a terminal would obey."""
    return CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)


def without_mathematics(html: str) -> str:
    """Wrap HTML so that a notebook typesets none of it as mathematics."""
    # Not every front end heeds the classes, but none finds a formula across elements.
    html = re.sub(r"[$\\]", r"<span>\g<0></span>", html)
    return f'<div class="tex2jax_ignore mathjax_ignore">\n{html}\n</div>\n'


class PlainFrame(pd.DataFrame):
    """A DataFrame whose text is not typeset as mathematics in a notebook."""

    @property
    def _constructor(self) -> type["PlainFrame"]:
        return PlainFrame

    def _repr_html_(self) -> str | None:
        html = super()._repr_html_()
        return None if html is None else without_mathematics(html)
