"""Files are written whole, never over an input, and with text that a spreadsheet will not run."""

import io
import os

import pandas as pd
import pytest

from qiv._files import atomic_write, check_outputs, csv_text


@pytest.fixture
def old(tmp_path):
    path = tmp_path / "old.csv"
    path.write_text("old")
    return path


@pytest.mark.parametrize("failure", [OSError, KeyboardInterrupt])
def test_a_failed_write_leaves_the_old_file_and_nothing_else(old, failure):
    with pytest.raises(failure), atomic_write(old) as temporary:
        temporary.write_text("half")
        raise failure
    assert old.read_text() == "old" and list(old.parent.iterdir()) == [old]


def test_a_file_is_replaced_at_the_end_and_keeps_its_link_and_permissions(old):
    link = old.with_name("link.csv")
    link.symlink_to(old)
    old.chmod(0o640)
    with atomic_write(link) as temporary:
        temporary.write_text("new")
        assert old.read_text() == "old"
    assert link.is_symlink() and old.read_text() == "new"
    assert old.stat().st_mode & 0o777 == 0o640


def test_a_pipe_is_written_in_place(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with atomic_write(tmp_path / "pipe") as path:
        assert path.is_fifo()
    assert path.is_fifo()


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_the_input_is_known_under_another_name(old, link):
    link(old, old.with_name("other.csv"))
    with pytest.raises(ValueError, match="--out .*other.csv would overwrite the input"):
        check_outputs({"--out": old.with_name("other.csv")}, [None, str(old)])


def test_outputs_that_cannot_be_written_are_refused(old, monkeypatch):
    for outputs, message in [
        ({"--out": old.parent}, "is a folder"),
        ({"--out": old.parent / "absent" / "a.csv"}, "there is no folder"),
        ({"--out": old, "--plot": old}, "--out and --plot name the same file"),
    ]:
        with pytest.raises(ValueError, match=message):
            check_outputs(outputs, [])
    monkeypatch.setattr(os, "access", lambda path, mode: path != old)  # chmod does not bind root
    with pytest.raises(ValueError, match="permission denied"):
        check_outputs({"--out": old}, [])


@pytest.mark.parametrize("text", ["=1+1", "+a", "-a", "@SUM(A1)", " =1", "\t1", "-1+1"])
def test_a_formula_is_guarded_in_the_header_the_index_and_the_cells(text):
    frame = pd.DataFrame({text: [text], "number": [-1.5]}, index=pd.Index([text], name="name"))
    found = pd.read_csv(io.StringIO(csv_text(frame)))
    assert found.to_dict("list") == {
        "name": [f"'{text}"],
        f"'{text}": [f"'{text}"],
        "number": [-1.5],
    }


def test_other_text_is_left_alone():
    names = ["a=b", "-3", "<b>x</b>", 'a "b", c']
    assert pd.read_csv(io.StringIO(csv_text(pd.DataFrame({"a": names}))))["a"].tolist() == names
