"""Rows by their names: a table on its side, and two tables joined by an identifier."""

from collections import Counter

import pandas as pd

from qiv.inputs.files.cells import as_text
from qiv.inputs.files.header import clean_names
from qiv.inputs.files.state import ReadOptions, Table
from qiv.inputs.names import Names, counted, listing


def transpose_stored(frame: pd.DataFrame, options: ReadOptions, table: Table) -> pd.DataFrame:
    """Turn a typed file whose rows are variables, named by its index or its first column."""
    if not options.transpose or options.recognised(frame.columns.tolist()) > 1:
        return frame
    names = table.row_names or frame.iloc[:, 0].tolist()
    frame = frame if table.row_names else frame.iloc[:, 1:]
    numbers = frame.select_dtypes(["number", "bool"])
    if numbers.shape[1]:
        if text := frame.columns.difference(numbers.columns).tolist():
            table.note("Left out {}, as text that describes the variables.", *text)
        frame = numbers.astype(float)
    table.row_names = frame.columns.tolist()
    table.dialect.transposed = True
    table.dialect.labels = {}
    index = pd.Index([repr(name) for name in table.row_names], name="column")
    return pd.DataFrame(frame.to_numpy().T, index, clean_names(names))


def take_id(table: Table, options: ReadOptions) -> bool:
    """Name the rows by the column `id`, if there is one. It stays only if it is also a factor."""
    names = Names(table.frame.columns.tolist())
    if options.id is None or (j := names.get(options.id)) is None:
        return False
    table.row_names = ["" if pd.isna(name) else as_text(name) for name in table.frame.iloc[:, j]]
    if j not in map(names.get, options.factors):
        table.frame = table.frame.drop(columns=names.names[j])
    return True


def join_tables(first: Table, second: Table, options: ReadOptions, strict: bool) -> None:
    """Add the columns of `second` to `first`. With `strict`, every row must find its match."""
    first_has_id = take_id(first, options)
    second_has_id = take_id(second, options)
    if options.id is not None and not (first_has_id or second_has_id):
        Names([*first.frame.columns, *second.frame.columns]).find(options.id, "id (--id)")
    ours = _row_names(first, "first", first_has_id)
    theirs = _row_names(second, "joined", second_has_id)
    if repeated := [name for name, count in Counter(theirs).items() if name and count > 1]:
        raise ValueError(
            f"The joined file has more than one row for {listing(repeated)}. Keep one of each."
        )
    if first_has_id and second_has_id:
        second.frame = second.frame.drop(columns=_namesakes(second, options.id))
    if shared := [name for name in second.frame.columns if name in first.frame.columns]:
        raise ValueError(f"Both files have a column {listing(shared)}. Rename or remove one.")
    place = {name: k for k, name in enumerate(theirs) if name}
    lost = [name for name in ours if name not in place]
    if len(lost) == len(ours):
        raise ValueError(
            f"No row of the joined file matches: it has {listing(theirs)}, but the first file has "
            f"{listing(ours)}. Name the identifier with id (--id), and spell it alike in both."
        )
    if lost:
        what = f"The joined file has no match for {counted(len(lost), 'row')}: {listing(lost)}."
        if strict:
            raise ValueError(f"{what} Correct the names, or drop those rows with --missing drop.")
        first.note(f"{what} Its columns are missing there.")
    used = set(ours) - {""}
    if spare := [name for name in theirs if name not in used]:
        first.note(
            f"Left out {counted(len(spare), 'row')} that only the joined file has: {{}}.", *spare
        )
    added = second.frame.reset_index(drop=True).reindex([place.get(name, -1) for name in ours])
    first.frame = pd.concat([first.frame, added.set_axis(first.frame.index)], axis=1)
    first.dialect.labels |= second.dialect.labels
    first.dialect.percentages += second.dialect.percentages
    first.note(f"Joined {listing(added.columns.tolist())} by the names of the rows.")
    for note in second.notes:
        first.note(f"In the joined file: {note}")


def _namesakes(table: Table, name: str | None) -> list[str]:
    names = Names(table.frame.columns.tolist())
    return [] if name is None or (j := names.get(name)) is None else [names.names[j]]


def _row_names(table: Table, which: str, named: bool) -> list[str]:
    """Row numbers, as R and pandas write them, would pair the rows by position."""
    names = table.row_names
    if names and not named and not table.dialect.transposed:
        counting = ([str(k + start) for k in range(len(names))] for start in (0, 1))
        names = None if names in counting else names
    if not names:
        advice = " If each row is a variable, pass --transpose." if which == "first" else ""
        raise ValueError(
            f"The rows of the {which} file have no names to be matched by. Name the column that "
            f"identifies them with id (--id); it has {listing(table.frame.columns.tolist())}."
            f"{advice}"
        )
    return names
