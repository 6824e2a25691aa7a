"""Matrices and series from CSV files and workbooks."""

import zipfile

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from saddlenet.broker.errors import InputError
from saddlenet.scenarios.importers.demand import read_demand
from saddlenet.scenarios.tables.cells import read_numbers


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        path = tmp_path / "table.csv"
        path.write_bytes(text.encode(encoding))
        return path

    return save


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize(
    "text",
    [
        "1.5,-2\n1250,0.004",
        "u,v\n1.5, -2\n\n1250, 4e-3\n,,\n",
        "Run 7, by hand\n\nu;v\n1,5;-2\n1250;0,004\n",
        "u;v\n1,5;−2\n1.250;0,004\n",
        "u\tv\n1,5\t-2\n1\u00a0250\t4E-3\n",
        'u,v\n"1,5",-2\n1250,"0,004"\n',
        'u,v,\n1.5,-2,\n"1,250",.004,\nTotal,-1.996\n',
        "sep=|\n1.5|-2\n1250|0.004\n",
        "# made with savetxt\n  1.5   -2\n# a remark\n 1250 0.004\n",
        ",u,v\n,1.5,-2\n,１２５０,0.004\n",
        "name,u,v,note\n-,-,-,-\nfirst,1.5,-2,checked\nsecond,1250,0.004,\n",
        "Rows,2\nu,v\n(m),(s)\n1.5,-2\n1250,0.004\n",
    ],
)
def test_a_matrix_in_many_spellings(saved, text):
    assert read_numbers(saved(text)).tolist() == [[1.5, -2], [1250, 0.004]]


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.tuples(*[st.floats(-1e9, 1e9)] * 3), min_size=1, max_size=5),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), (" ", ".")]),
)
def test_a_matrix_is_read_exactly_or_called_ambiguous(tmp_path_factory, rows, style):
    separator, mark = style
    path = tmp_path_factory.getbasetemp() / "matrix.csv"
    path.write_text("\n".join(separator.join(repr(value).replace(".", mark) for value in row) for row in rows))
    try:
        assert read_numbers(path).tolist() == [list(row) for row in rows]
    except InputError as error:
        assert "ambiguous" in str(error)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2\n3\n5,6", "line 2, column 2: the cell is empty"),
        ("u,v\nn/a,2\n3,4\n5,6", "line 2, column 1: 'n/a' is not a number"),
        ("u,v\n1,2\n3,#DIV/0!", "line 3, column 2"),
        ("1,2\n3,1e999", "not a number"),
        ("1,2\n3,10²", "not a number"),
        ("1;2\n1.250;4", "line 2, column 1: '1.250' is ambiguous"),
        ('1,2\n"1,250",4', "'1,250' is ambiguous"),
        ("1,5;2.5\n1,250;4", "ambiguous"),
        ("", "holds no numbers"),
    ],
)
def test_a_damaged_matrix_is_refused_with_the_place(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_numbers(saved(text))


@pytest.mark.parametrize(
    "text",
    [
        "700\n850.5\n1200\n",
        "700, 850.5, 1200",
        "Day 1 of 2\n\npower\n700\n850.5\n1200\n",
        "700\n850,5\n1200\n",
        "Demand\n700,0\n850,5\n1200,0\n",
        "Demand\n700\n850,5\n1 200\n",
        "hour,LOAD (MW)\n1,700\n2,850.5\n3,1200\nTotal,2750.5\n",
        "Demand\nhour;demand_mw\nh;MW\n1;700\n2;850,5\n3;1.200\n",
        "time,value\n2025-01-01 00:00,700\n2025-01-01 01:00,850.5\n2025-01-01 02:00,1200\n",
        "demand,\n700,\n850.5,\n1200,\n",
        "load,demand\n1,700\n1,850.5\n1,1200\n",
        "# hour demand\n1 700\n2 850.5\n3 1200\n",
    ],
)
def test_a_series_in_many_spellings(saved, text):
    assert read_demand(saved(text)).values == [700, 850.5, 1200]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,700\n2,850\n", "2 columns of numbers.*decimal commas.*'demand'"),
        ("demand\nn/a\n850\n900\n", "line 2.*'n/a'"),
        ("n/a\n850\n900\n", "line 1.*'n/a'"),
        ("power\nabout 700\n850\n900\n", "line 2.*'about 700'"),
        ("hour,demand\n1,700\n2,\n3,900\n", "line 3, column 2: the cell is empty"),
        ("hour,demand\n1,700\n2,850,5\n", "line 3: 3 values under 2 column names"),
        ("demand\n950\n1.200\n", "ambiguous"),
        ("demand,Demand\n1,2\n", "several columns"),
        ("hour\n1\n2\n", "only 'hour' holds numbers"),
        ("demand\n", "holds no numbers"),
    ],
)
def test_a_doubtful_series_is_refused(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_demand(saved(text))


def test_a_code_page_matters_only_in_the_cells_used(saved):
    assert read_demand(saved("Lastgang Zürich\ndemand;Ort\n7;Zürich\n8;Genève\n", "cp1252")).values == [7, 8]


def test_a_workbook_gives_the_sheet_that_has_the_column(tmp_path):
    path = workbook(tmp_path / "book.xlsx", notes=[["version", 3]], day=[["Title"], [], ["Load"], [1.125], ["850,5"]])
    assert read_demand(path).values == [1.125, 850.5]
    with pytest.raises(InputError, match=r"sheet 'notes' and .* sheet 'day' both hold numbers"):
        read_numbers(path)


def test_a_formula_without_a_value_is_explained(tmp_path):
    path = workbook(tmp_path / "book.xlsx", day=[["hour", "load"], [1, 5], [2, "=B2*2"]])
    with pytest.raises(InputError, match=r"cell B3.*formula"):
        read_demand(path)


@pytest.mark.parametrize(
    ("name", "message"), [("book.xlsx", "not a readable Excel"), ("book.xls", "save the sheet as")]
)
def test_other_files_under_a_workbook_name(tmp_path, name, message):
    (tmp_path / name).write_text("1,2\n")
    with pytest.raises(InputError, match=message):
        read_numbers(tmp_path / name)


def test_the_limit_on_cells(saved):
    with pytest.raises(InputError, match="5,000,000 cells"):
        read_numbers(saved("1,2,3,4,5\n" * 1_000_001))


def test_the_limit_on_an_unpacked_workbook(tmp_path, monkeypatch):
    monkeypatch.setattr("saddlenet.scenarios.tables.workbooks.MAX_UNPACKED_BYTES", 2**20)
    with zipfile.ZipFile(tmp_path / "book.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", " " * 2**21)
    with pytest.raises(InputError, match="limit of 1 MiB"):
        read_numbers(tmp_path / "book.xlsx")
