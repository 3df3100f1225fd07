import datetime
import random

import numpy as np
import openpyxl
import pandas as pd
import pytest

from jjm.errors import InputError, InputWarning
from jjm.io.files import limits
from jjm.io.files.atomic import write_csv
from jjm.io.tables import Column, grid, read_table

pytestmark = pytest.mark.filterwarnings("error::jjm.errors.InputWarning")

COLUMNS = [Column("year", "year"), Column("fleet", "text"), Column("catch", minimum=0, missing=True)]
CLEAN = "year,fleet,catch\n1986,Ñuble,1234.5\n1987,Sur,\n1988,Sur,7\n"
EXPECTED = {"year": [1986, 1987, 1988], "fleet": ["Ñuble", "Sur", "Sur"], "catch": [1234.5, np.nan, 7]}
SEMICOLONS = CLEAN.replace(",", ";")


@pytest.fixture
def read(tmp_path):
    def read(content, columns=COLUMNS, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, columns, **options)

    return read


def assert_expected(table):
    np.testing.assert_equal({name: table.sorted_by("year")[name].tolist() for name in EXPECTED}, EXPECTED)


SAME = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "Unicode text from Excel": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "Windows-1252": CLEAN.replace("1986", "1986–87").encode("cp1252"),
    "two encodings in a line": CLEAN.encode().replace(b"1986", b"1986\x9687"),
    "separate accents": CLEAN.replace("Ñ", "N\u0303"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "semicolons": SEMICOLONS,
    "decimal comma": SEMICOLONS.replace(".", ","),
    "quoted decimal comma": CLEAN.replace("1234.5", '"1234,5"'),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "thousands points": SEMICOLONS.replace("1234.5", "1.234,5"),
    "thousands spaces": SEMICOLONS.replace("1234.5", "1\u00a0234,5"),
    "spaces": "Catch by year and fleet\nyear fleet  catch\n 1986 Ñuble 1234.5\n1987 Sur NA\n1988 Sur 7",
    "padded headers": CLEAN.replace("year,fleet,catch", " YEAR , Fleet,Catch (t) "),
    "Spanish year": CLEAN.replace("year", "Año"),
    "title": f"Catch, by fleet\nYear,2024\n,,\n\n{CLEAN}",
    "separator line": f"sep=;\n{SEMICOLONS}",
    "empty rows": CLEAN.replace("\n1987", "\n\n,,\n  \n1987") + ",,\n",
    "remarks": f"# year, fleet, catch\n{CLEAN}# preliminary, 1988\n",
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "from R": '"","year","fleet","catch"\n"1",1986,"Ñuble",1234.5\n"2",1987,"Sur",NA\n"3",1988,"Sur",7',
    "NA": CLEAN.replace("Sur,\n", "Sur,NA\n"),
    "dash": CLEAN.replace("Sur,\n", "Sur, - \n"),
    "split years": CLEAN.replace("1986", "1986-1987").replace("1988", "1988/89"),
    "years with a point": CLEAN.replace("1988", "1988.0"),
    "any order": "catch,note,fleet,year\n7,x,Sur,1988\n1.2345E+03,,Ñuble,1986\n,,Sur,1987\n",
}


@pytest.mark.parametrize("form", SAME)
def test_every_saved_form_gives_the_clean_result(read, form):
    assert_expected(read(SAME[form]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("year,fleet,catch\n", "no rows"),
        (b"\x00\x01\x02\x03\x00\x00\x09", "not a text file"),
        (b"\xd0\xcf\x11\xe0 and so on", "old-style"),
        (b"PK\x03\x04 and so on", "cannot be read as an xlsx"),
        (CLEAN.encode("utf-16")[:-1], "cut short"),
        (CLEAN.replace("catch", "cacth"), "line 1: there is no column 'catch'. Did you mean 'cacth'"),
        ("year,fleet,catch,Catch\n1986,a,1,2\n", "2 columns are headed 'catch'"),
        (CLEAN.replace("1234.5", "1234,5"), "line 2: this line has 4 cells.*quotation marks"),
        (CLEAN.replace("\n", ",\n").replace("1234.5,", "1234,5"), "line 2: this line has 4 cells"),
        (CLEAN[:-4], "line 4: this line has 2 cells"),
        (CLEAN.replace("Ñuble", '"Ñuble'), "line 2: a quotation mark is not closed"),
        (CLEAN.replace(",7", ",about 7"), "line 4, column 'catch': 'about 7' is not a number"),
        (CLEAN.replace(",7", ",7²"), "'7²' is not a number"),
        (CLEAN.replace(",7", ",1_000"), "is not a number"),
        (CLEAN.replace(",7", ",inf"), "is not a number"),
        (CLEAN.replace(",7", ",1e999"), "too large"),
        (CLEAN.replace(",7", ",−7"), "line 4, column 'catch': -7 must not be negative"),
        (CLEAN.replace("1987", ""), "line 3, column 'year': a value is missing"),
        (CLEAN.replace("1987", "1987.5"), "not a whole number"),
        (CLEAN.replace("1987", "1987-90"), "not one year"),
        (CLEAN.replace("1987", "Dec-87"), "turned it into a date"),
        (CLEAN.replace("catch\n", "catch\n,,(t)\n"), "line 2: .*row of units"),
        (CLEAN + "\nyear,fleet,catch,note\n1989,Sur,5,x\n", "line 6: a second table .* line 1"),
        (CLEAN + "Total,,1241.5\n", "line 5: .*totals"),
        (
            SEMICOLONS.replace("1234.5", "1.234"),
            "line 2, column 'catch': '1.234' is ambiguous.*decimal: comma",
        ),
        (SEMICOLONS.replace(";7", ";7,5"), "line 4, .*different decimal marks"),
        (f"# decimal: comma\n{SEMICOLONS}", "line 3, .*stated decimal mark"),
    ],
)
def test_a_fault_is_named_with_its_place(read, content, message):
    with pytest.raises(InputError, match=f"table.csv: .*{message}"):
        read(content)


def test_an_ambiguous_number_is_settled_by_the_rest_of_the_file(read):
    catch = [Column("catch")]
    assert read("catch;cv\n1.234;0,2\n", catch)["catch"] == 1234
    assert read("catch;cv\n1.234;0.2\n", catch)["catch"] == 1.234
    assert read("catch,cv\n1.234,1\n", catch)["catch"] == 1.234
    assert read("# decimal: comma\ncatch\tn\n1.234\t1\n", catch)["catch"] == 1234
    assert read("catch;n\n1.234;1\n", catch, decimal=".")["catch"] == 1.234
    for text, value in (('catch,n\n"1,234",1\n', 1234), ("catch;n\n1,234;1\n", 1.234)):
        with pytest.warns(InputWarning, match="going by the separator"):
            assert read(text, catch)["catch"] == value


@pytest.mark.parametrize(
    "text",
    [
        "catch,cv\n850,0.2\n1.234,0.2\n",
        "catch,n\n85,1\n12.500,1\n",
        "catch;table\n850;3.1\n1.234;3.1\n",
        'catch,zones\n850,"1,2"\n"1,234",3\n',
    ],
)
def test_a_column_that_looks_like_whole_thousands_is_not_read_as_decimals_in_silence(read, text):
    with pytest.warns(InputWarning, match="line 3, .*may have a thousands mark"):
        read(text, [Column("catch")])


def test_three_decimals_alone_raise_no_doubt(read):
    for text in ("catch\n1.125\n2\n", "catch\n1.250\n0\n", "catch\n850\n1.234\n2000\n"):
        assert read(text, [Column("catch")])["catch"].max() in (2, 1.25, 2000)
    assert read("# decimal: point\ncatch\n850\n1.234\n", [Column("catch")])["catch"][1] == 1.234


def test_a_spanish_spreadsheet_with_all_its_habits(read):
    text = "Desembarques, según año; región\r\n;;\r\nAño;Fleet;Catch (t)\r\n"
    text += "2000–01;Ñuble;12.500\r\n1999–00;Sur;1.234,5\r\n"
    table = read(text.encode("cp1252")).every_year()
    assert (table["year"].tolist(), table["catch"].tolist()) == ([1999, 2000], [1234.5, 12500])


def test_a_cv_under_another_header_is_neither_lost_nor_a_silent_percentage(read):
    columns = [COLUMNS[0], Column("cv", required=False)]
    assert read("year,C.V.\n1986,0.2\n", columns)["cv"] == 0.2
    with pytest.warns(InputWarning, match="percentages are not converted"):
        read("year,CV (%)\n1986,2\n", columns)


def test_a_row_of_missing_values_is_not_the_header(read):
    assert list(read("year,1,2,3\n2001,5,NA,-\n2002,1,2,3\n", []).columns) == ["year", "1", "2", "3"]


def test_repeated_and_absent_years_are_errors(read):
    with pytest.raises(InputError, match=r"line 4, column 'year': year 1986 is given twice; see also line 2"):
        read(CLEAN.replace("1988", "1986")).every_year()
    with pytest.raises(InputError, match="no row for 1988, 1989"):
        read(CLEAN.replace("1988", "1990")).every_year()


def test_likely_slips_get_a_warning(read):
    with pytest.warns(InputWarning, match="'sample_sise' is ignored"):
        read("year,sample_sise\n1986,3\n", [COLUMNS[0], Column("sample_size", required=False)])
    with pytest.warns(InputWarning, match="column 4 has numbers but no header"):
        read(",year,Norte,,Sur\n1,1986,5,7,9\n", COLUMNS[:1], others=Column(""))
    with pytest.warns(InputWarning, match="'Sur' and 'SUR'"):
        read(CLEAN.replace("1988,Sur", "1988,SUR"))


def test_users_own_headers_and_unknown_columns(read):
    text = "Lances 2020\nZona;Captura;Barco\nN;1,5;A\nS;2;B\n"
    assert read(text, [Column("catch", header="captura")])["catch"].tolist() == [1.5, 2]
    assert read(text, []).to_frame().loc[3].to_dict() == {"Zona": "N", "Captura": 1.5, "Barco": "A"}


def test_written_text_is_no_formula_and_reads_back(tmp_path):
    names = ["=1+1", "+a", "-b", "@c", "'=d", "'e", 'f,"g"', "<script>"]
    write_csv(pd.DataFrame({"=name": names, "x": np.arange(8) / -7}), tmp_path / "out.csv")
    assert not any(line[0] in "=+-@" for line in (tmp_path / "out.csv").read_text().splitlines())
    table = read_table(tmp_path / "out.csv")
    assert table["=name"].tolist() == names
    assert table["x"].tolist() == (np.arange(8) / -7).tolist()


def save_workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


ROWS = [
    ["Catches"],
    [],
    ["Year", "Fleet ", "Catch"],
    ["1986–87", "Ñuble", 1234.5],
    [1987, "Sur"],
    [1988, "Sur", "7"],
]


def test_a_workbook_gives_the_clean_result(tmp_path):
    assert_expected(read_table(save_workbook(tmp_path / "a.xlsx", notes=[["x"]], catch=ROWS), COLUMNS))
    path = save_workbook(tmp_path / "b.xlsx", old=ROWS[:4], new=ROWS)
    assert_expected(read_table(path, COLUMNS, sheet="NEW"))
    with pytest.raises(InputError, match="'old', 'new' could each be"):
        read_table(path, COLUMNS)


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("=1+1", "no stored result"),
        (datetime.date(2011, 12, 1), "date"),
        ("#DIV/0!", "not a number"),
        (True, ""),
    ],
)
def test_a_workbook_cell_that_is_no_number_is_no_gap(tmp_path, cell, message):
    path = save_workbook(tmp_path / "a.xlsx", catch=[*ROWS, [1989, "Sur", cell]])
    with pytest.raises(InputError, match=f"sheet 'catch', row 7, column 'Catch': .*{message}"):
        read_table(path, COLUMNS)


@pytest.mark.parametrize("limit", ["TABLE_ROWS", "TABLE_COLUMNS"])
def test_a_table_past_a_limit_is_refused(read, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 2)
    with pytest.raises(InputError, match="limit of 2"):
        read(CLEAN)


def outcome(read, text):
    try:
        table = read(text)
    except InputError as error:
        return error.place
    return repr([table.lines.tolist(), *(column.tolist() for column in table.columns.values())])


@pytest.mark.filterwarnings("ignore::jjm.errors.InputWarning")
def test_the_path_for_large_files_agrees_with_the_other_on_damaged_ones(read, monkeypatch):
    pieces = [*',,"\n -.;#e0', "NA", "True", "inf", "1e400", "", "\t", "9" * 25, "Total", "None", "nAn"]
    generator, fast = random.Random(1), []
    fill_fast = grid._fill_fast
    monkeypatch.setattr(grid, "_fill_fast", lambda *given: fast.append(fill_fast(*given)) or fast[-1])
    for _ in range(300):
        at = generator.randrange(17, len(CLEAN))
        text = CLEAN[:at] + generator.choice(pieces) + CLEAN[at + generator.randrange(4) :]
        monkeypatch.setattr(grid, "_FAST_ROWS", 10**9)
        expected = outcome(read, text)
        monkeypatch.setattr(grid, "_FAST_ROWS", 1)
        assert outcome(read, text) == expected, text
    assert sum(fast) > 100
