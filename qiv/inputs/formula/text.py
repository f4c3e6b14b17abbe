"""A formula's text. Each column gets a stand-in name, so that its own is never parsed or run."""

import keyword
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from qiv.inputs.names import Names

TOKEN = re.compile(
    r"""`(?P<quoted>[^`]*)`
    | Q\(\s*(?P<mark>["'])(?P<called>.*?)(?P=mark)\s*\)
    | "[^"]*" | '[^']*'
    | (?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?
    | (?P<word>[^\W\d][\w.]*)
    | \.\w+
    | .""",
    re.VERBOSE | re.DOTALL,
)
STAND_IN = re.compile(r"_qiv(\d+)_")
# A column as it is, or declared a factor. The design reads these as it does without a formula.
PLAIN = re.compile(rf"{STAND_IN.pattern}|C\({STAND_IN.pattern}\)")
# Words that may stand in a formula without being a column or being called.
MODULES = ("np", "contr")
CONSTANTS = ("int", "float", "str", "bool", "Treatment", "Sum", "Helmert", "Diff", "Poly")


def split(text: str, mark: str) -> list[str]:
    """Cut at each `mark` that is outside brackets and quotes."""
    pieces = [""]
    depth = 0
    for token in (match[0] for match in TOKEN.finditer(text)):
        if token in "([{":
            depth += 1
        elif token in ")]}":
            depth -= 1
        if token == mark and not depth:
            pieces.append("")
        else:
            pieces[-1] += token
    return [piece.strip() for piece in pieces]


class Parts(NamedTuple):
    """``response ~ kept | absorbed | endogenous ~ instruments``. An absent part is empty."""

    response: str
    kept: str
    absorbed: str = ""
    endogenous: str = ""
    instruments: str = ""

    def __str__(self) -> str:
        first_stage = self.endogenous and f"{self.endogenous} ~ {self.instruments}"
        right = " | ".join(filter(None, [self.kept, self.absorbed, first_stage]))
        return f"{self.response} ~ {right}"


def parts(formula: Any) -> Parts:
    """Cut a formula at its ~ and |, as fixest does."""
    pieces = [split(each, "|") for each in split(formula, "~")] if isinstance(formula, str) else []
    if len(pieces) < 2 or not all(map(all, pieces)):
        raise ValueError(
            f"A formula is text such as 'y ~ d + age' or 'y ~ d | firm', not {formula!r}. To have "
            "the kept predictors selected, write 'y ~ 1'."
        )
    match pieces:
        case [[response], [kept, *absorbed]] if len(absorbed) < 2:
            return Parts(response, kept, *absorbed)
        case [[response], [kept, *absorbed, endogenous], [instruments]] if len(absorbed) < 2:
            return Parts(response, kept, "".join(absorbed), endogenous, instruments)
    raise ValueError(
        f"The formula {formula!r} has too many parts, or has them in another order. qiv takes "
        "'y ~ kept | absorbed', and with instrumental variables 'y ~ 1 | d ~ z' or "
        "'y ~ kept | absorbed | d ~ z'."
    )


def disguise(text: str, names: Names, option: str, others: Sequence[int] = ()) -> str:
    """Put stand-ins for the columns that `text` names, and for the `others` at a full stop."""

    def replace(match: re.Match[str]) -> str:
        if (name := match["quoted"] or match["called"]) is not None:
            return stand_in(names.find(name, option))
        if match[0] == ".":
            return f"({' + '.join(map(stand_in, others)) or 1})"
        if (word := match["word"]) is None:
            return {"^": "**", "\n": " "}.get(match[0], match[0])  # a power, as in R
        root, dot, rest = word.partition(".")
        after = text[match.end() :].lstrip()
        is_keyword_argument = re.match("=[^=]", after)
        is_function = after.startswith("(") and (not dot or root in MODULES)
        if is_keyword_argument or is_function:
            return word
        if word in names.exact:
            return stand_in(names.exact[word])
        if root in (*MODULES, *CONSTANTS) or keyword.iskeyword(word):
            return word
        if dot and root in names.exact:
            return f"{stand_in(names.exact[root])}.{rest}"
        if names.get(word) is None and any(name.startswith(word) for name in names.names):
            advice = f"{option} (put a name with spaces or signs between backticks)"
            return stand_in(names.find(word, advice))
        return stand_in(names.find(word, option))

    return TOKEN.sub(replace, text)


def words(text: str) -> list[str]:
    """List what could be names of columns, before the columns are known."""
    found = (match["quoted"] or match["called"] or match["word"] for match in TOKEN.finditer(text))
    return [word for word in found if word]


def quote(name: str) -> str:
    """Write a column's name so that a formula takes all of it as one."""
    for opening, closing in (("`", "`"), ('Q("', '")'), ("Q('", "')")):
        if (match := TOKEN.match(text := opening + name + closing)) and match[0] == text:
            return text
    raise ValueError(f"The name {name!r} cannot be written in a formula. Rename the column.")


def stand_in(position: int) -> str:
    """Name the column at this position."""
    return f"_qiv{position}_"


def mentioned(text: str) -> list[int]:
    """List the positions of the columns in disguised text."""
    return list(dict.fromkeys(int(number) for number in STAND_IN.findall(text)))


def reveal(text: str, names: Sequence[str]) -> str:
    """Put the columns' names back."""
    return STAND_IN.sub(lambda match: names[int(match[1])], text)


def label_columns(given: Any, names: Names, option: str) -> list[tuple[int, ...]]:
    """Read "firm + state^year", or a list of such, as the columns behind each set of labels."""
    found: list[tuple[int, ...]] = []
    for text in [given] if isinstance(given, str) else given or ():
        if not isinstance(text, str):
            raise ValueError(f"{option} takes the names of columns in the data, not {text!r}.")
        if names.get(text) is not None:
            found.append((names.find(text, option),))
            continue
        for part in split(disguise(text, names, option), "+") if text else ():
            if not re.fullmatch(rf"(?:{STAND_IN.pattern}|\*\*|:|C\(|\)|\s)+", part):
                raise ValueError(
                    f"{option} takes columns joined by +, or by ^ for their combinations, not "
                    f"{reveal(part, names.names)!r}."
                )
            found.append(tuple(mentioned(part)))
    return list(dict.fromkeys(found))
