import csv
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure

import pwactl
from pwactl.use.study import StudyRow, StudyTable

HOSTILE = "=cmd|<b>$\\frac$\x1b[2J"


@pytest.fixture
def table():
    def row(limit, name):
        parameters = {"limit": limit, "name": name}
        if (limit, name) == (2, "plain"):
            return StudyRow(parameters, "error", "@bad\nline")
        return StudyRow(parameters, "certified", share=limit / 7, simplices=10 * limit)

    return StudyTable(row(limit, name) for limit in (3, 1, 2) for name in ("plain", HOSTILE))


def drawn(table, *columns):
    ax = table.plot(*columns, ax=Figure().add_subplot())
    ax.figure.draw_without_rendering()
    return ax


def test_rows_columns_and_slices(table):
    assert table[::2]["share"] == [3 / 7, 1 / 7, None]
    assert (table[0]["limit"], table[0]["simplices"]) == (3, 30)
    with pytest.raises(pwactl.InputError, match="the columns are limit, name, status"):
        table["shares"]


def test_csv_keeps_numbers_and_disarms_text(table, tmp_path):
    table.save(tmp_path / "table.csv")
    with (tmp_path / "table.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert float(rows[0]["share"]) == 3 / 7
    assert rows[1]["name"].startswith("'=cmd")
    assert (rows[4]["share"], rows[4]["message"]) == ("", "'@bad line")


def test_text_stays_text(table):
    assert "\x1b" not in repr(table)
    assert repr(table).splitlines()[7:] == ["error: @bad line"]
    assert "<b>" not in table._repr_html_()


def test_pandas(table):
    pytest.importorskip("pandas")
    frame = table.to_pandas()
    assert tuple(frame.columns) == table.columns
    assert frame["share"].isna().tolist() == [False] * 4 + [True, False]


def test_a_pandas_that_is_installed_but_broken_says_why(table, tmp_path, monkeypatch):
    (tmp_path / "pandas.py").write_text("raise ImportError('built for another NumPy')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "pandas", raising=False)
    with pytest.raises(pwactl.InputError, match="built for another NumPy"):
        table.to_pandas()


def test_a_line_for_each_choice_of_the_other_parameters(table):
    plain, hostile, failed = drawn(table).lines
    assert plain.get_label() == "name = plain"
    np.testing.assert_array_equal(plain.get_xydata(), [[1, 1 / 7], [2, np.nan], [3, 3 / 7]])
    assert list(hostile.get_ydata()) == [1 / 7, 2 / 7, 3 / 7]
    assert list(failed.get_xdata()) == [2]


def test_against_words_and_against_another_result(table):
    assert drawn(table, "name").get_xticklabels()[0].get_text() == "plain"
    assert list(drawn(table, "simplices", "share").lines[1].get_xdata()) == [10, 20, 30]
    with pytest.raises(pwactl.InputError, match="does not hold numbers"):
        drawn(table, "limit", "status")
