import gzip
import io
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from probzoo import InputError, ProbzooWarning
from probzoo.io.options import ReadOptions
from probzoo.io.table import read_table

CLEAN = "time,force\n0,-10.5\n0.5,11.25\n1,12\n1.5,13.125\n"
FORCE = [-10.5, 11.25, 12, 13.125]
BODY = CLEAN.partition("\n")[2]
ONE = "force\n-10.5\n11.25\n12\n13.125\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, column=None, **options):
        path = tmp_path / "data"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        table = read_table(str(path), ReadOptions(**options), [column])
        return table.numbers(table.find(column) if column else table.only_numeric_column("--column")).tolist()

    return read


def workbook(**sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


def npy(array):
    content = io.BytesIO()
    np.save(content, array)
    return content.getvalue()


SILENT = {
    "clean": CLEAN,
    **{name: CLEAN.replace(",", mark) for name, mark in zip(("tab", "semi", "bar"), "\t;|", strict=True)},
    "aligned": "".join(f"  {a:<8}{b:>9}\n" for a, b in (line.split(",") for line in CLEAN.split())),
    "spaced": CLEAN.replace(",", " , "),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r").rstrip(),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "decimal comma": EUROPEAN,
    "decimal comma and spaces": EUROPEAN.replace(";", " "),
    "quoted decimal comma": '"' + EUROPEAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "excel hint": "sep=;\n" + EUROPEAN,
    "comments": '# a "note, here\n#\n' + CLEAN.replace("\n1,", "\n#0.7,99\n1,") + "# done\n",
    "commented header": "# made today\n# " + CLEAN.replace(",", " "),
    "fence": f"```csv\n{CLEAN}```\n",
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n  \n,\n"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "trailing delimiter in the body": "time,force\n" + BODY.replace("\n", ",\n"),
    "case": CLEAN.replace("force", " FORCE "),
    "typographic minus": CLEAN.replace("-", "−"),
    "full-width digits": CLEAN.replace("12", "１２"),
    "full-width point": "time,force\n" + BODY.replace(".", "．"),
    "row labels from R": '"force"\n' + "".join(f'"r{n}" {value}\n' for n, value in enumerate(FORCE)),
    "labels like comments": "id,force\n" + "".join(f"#{n},{value}\n" for n, value in enumerate(FORCE)),
    "text of two lines": "note,force\n" + "".join(f'"a;\nb",{value}\n' for value in FORCE),
    "dates": "day;force\n" + "".join(f"01.02.2024;{value}\n" for value in FORCE),
    "xlsx": workbook(notes=[["hello"]], data=[[], [None, "Force"], *([None, value] for value in FORCE)]),
    "named npy": npy(np.array([(0, value) for value in FORCE], [("time", int), ("force", float)])),
}
ANNOUNCED = {
    "title": 'Run 7 of "day 2"\n\n' + CLEAN,
    "padded title": "Run 7,\n,\n" + CLEAN,
    "metadata": "Rate,1000\nOperator,Kim\n" + CLEAN,
    "metadata above labels": "Rate,1000\nid,force\n" + "".join(f"x,{value}\n" for value in FORCE),
    "units": "time,force\ns,pN\n" + BODY,
    "dashes for units": "time,force\n,-\n" + BODY,
    "groups": "clock,probe\n" + CLEAN,
    "total": CLEAN + "Total,25.875\n",
    "footer": CLEAN + "End of export\n",
    "empty row in one column": ONE.replace("12\n", "\n12\n"),
    "code page": CLEAN.replace("time", "µs").encode("cp1252"),
}


@pytest.mark.parametrize("name", SILENT)
def test_variants_give_the_clean_result(name, read):
    assert read(SILENT[name], "force") == FORCE


@pytest.mark.parametrize("name", ANNOUNCED)
def test_what_is_skipped_or_assumed_is_said(name, read):
    with pytest.warns(ProbzooWarning, match="skipped|read as cp1252"):
        assert read(ANNOUNCED[name], "force") == FORCE


@pytest.mark.filterwarnings("ignore::probzoo.ProbzooWarning")
@pytest.mark.parametrize(
    "content",
    [
        ONE,
        ONE.partition("\n")[2],
        ONE.replace("force", "Force (pN)"),
        ONE.replace("force", "405nm"),
        ONE.replace(".", ","),
        ONE.replace(".", ",").partition("\n")[2],
        ONE.replace("\n", ";\n"),
        "My trace\n\n" + ONE,
        "day,force\n" + "".join(f"2024-01-01 00:00,{value}\n" for value in FORCE),
        npy(FORCE),
        npy([FORCE]),
    ],
)
def test_the_only_numeric_column_needs_no_name(content, read):
    assert read(content) == FORCE


@pytest.mark.parametrize(
    "content",
    [BODY, CLEAN, BODY.replace(",", " "), npy(np.column_stack([FORCE[::-1], FORCE])), ",0\n" + BODY],
)
def test_columns_can_be_given_by_number(content, read):
    assert read(content, "2") == FORCE


def test_units_stay_with_their_names(read):
    assert read("time (s)  Force (pN)\n" + BODY.replace(",", " "), "force_pN") == FORCE


@pytest.mark.parametrize(
    ("word", "encoding"), [("Länge", "mac_roman"), ("сила", "cp1251"), ("張力", "cp932")]
)
def test_a_typed_name_reveals_the_code_page(word, encoding, read):
    content = CLEAN.replace("force", word).encode(encoding)
    assert read(content, word.upper()) == read(content, "2", encoding=encoding) == FORCE


@pytest.mark.parametrize("spelling", ['""', "NA", "n/a", "NaN", "#N/A", "null", "None", ".", "-", "?"])
def test_missing_values_keep_their_place(spelling, read):
    for content in (ONE, CLEAN):
        np.testing.assert_array_equal(read(content.replace("-10.5", spelling), "force"), [np.nan, *FORCE[1:]])


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ('force\n"1,234.5"\n"2,000"\n3.5\n', [1234.5, 2000, 3.5]),
        ("a;force\nx;1.234,5\nx;2.000\nx;3,5\n", [1234.5, 2000, 3.5]),
        ("t;force\n0,5;648,785\n1;647,958\n", [648.785, 647.958]),
        ("force\n648.785\n647.958\n", [648.785, 647.958]),
    ],
)
def test_thousands_are_told_from_decimals(content, expected, read):
    assert read(content, "force") == expected


@pytest.mark.parametrize(
    ("content", "column", "message"),
    [
        (CLEAN, None, "several numeric columns: 'time', 'force'"),
        (BODY, None, "several numeric columns: 1, 2"),
        (CLEAN, "speed", "no column 'speed'. It has 'time', 'force'"),
        (CLEAN.replace("time", "force"), "force", "columns 1 and 2 both match"),
        (CLEAN.replace("11.25", "oops"), "force", "row 3, column 'force': 'oops' is not a number"),
        (CLEAN.replace("-10.5", "about 10"), "force", "row 2, column 'force': 'about 10'"),
        (CLEAN.replace("-10.5", "#DIV/0!"), "2", "row 2, column 'force': '#DIV/0!'"),
        (BODY.replace("0,-10.5", "0.1,oops"), "2", "row 1, column 2: 'oops'"),
        (ONE.replace("-10.5", "about 10.5"), None, "row 2, column 'force'"),
        (ONE.replace("12\n", "oops\n"), None, "row 4, column 'force'"),
        (ONE.replace("12\n", "1_2\n"), None, "row 4"),
        (ONE.replace("12\n", "12,5\n"), None, "row 4"),
        (CLEAN.replace("12\n", "-Inf\n"), "force", "row 4, column 'force': '-Inf' is infinite"),
        (CLEAN.replace("12\n", "12,7\n"), "force", "row 4 has 3 cell"),
        (CLEAN + "2", "force", "row 6 has 1 cell"),
        (CLEAN.replace("12\n", '"12\n'), "force", "row 4: a quotation mark"),
        (EUROPEAN.replace("11,25", "11.25"), "force", "row 3.*decimal mark ','"),
        ("id\tforce\na\t1,234\nb\t2,500\n", "force", "row 2.*two readings"),
        ("1,5\n2,25\n3,5\n", None, "two columns, or one number"),
        ("0\n1.5\n2.5\n", None, "--header or --no-header"),
        ("time,force\n1,\n2,NA\n", "force", "every value is missing"),
        ("", None, "is empty"),
        ("time,force\n", None, "no rows of data"),
        (bytes(range(256)), None, "binary"),
        (gzip.compress(CLEAN.encode())[:-9], None, "incomplete gzip"),
        (b"PK\x03\x04 and no more", None, "not a readable xlsx"),
        (b"\xd0\xcf\x11\xe0", None, "old or password-protected Excel"),
        (npy(np.array([{}])), None, "Python objects"),
        (npy(np.ones((2, 2, 2))), None, r"shape \(2, 2, 2\)"),
        (workbook(a=[[1], [2]], b=[[3], [4]]), None, "Choose one with --sheet"),
        (workbook(a=[["force"], [1], ["=A2*2"], [3]]), None, "row 3.*'=A2"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_errors_name_the_file_the_place_and_the_cause(content, column, message, read):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with pytest.raises(InputError, match=f"data.*{message}"):
            read(content, column)


def test_options_settle_doubt(read):
    assert read("1,5\n2,25\n", decimal=",") == [1.5, 2.25]
    assert read("1,5\n2,25\n", "1", decimal=".") == read("1,5\n2,25\n", "1", delimiter=",") == [1, 2]
    assert read("id\tforce\na\t1,234\nb\t2,500\n", decimal=".") == [1234, 2500]
    assert read("0\n1.5\n2.5\n", header=True) == read("0\n1.5\n2.5\n", header=False)[1:] == [1.5, 2.5]
    assert read(workbook(a=[[1], [2]], b=[[3], [4]]), sheet="B") == [3, 4]


def test_a_long_file_is_checked_to_its_end(read):
    rows = ["time,force", *(f"{n}," + (f"{n / 8}" if n > 1500 else "") for n in range(45_000))]
    np.testing.assert_array_equal(read("\n".join(rows), "force")[1501:], np.arange(1501, 45_000) / 8)
    with pytest.raises(InputError, match="several numeric"):
        read("\n".join(rows))
    rows[44_000] += "x"
    with pytest.raises(InputError, match="row 44001"):
        read("\n".join(rows), "force")


def test_size_limit_holds_for_plain_and_zipped_files(read, monkeypatch):
    monkeypatch.setattr("probzoo.io.source.MAX_BYTES", 1000)
    for content in (ONE * 100, gzip.compress(ONE.encode() * 100)):
        with pytest.raises(InputError, match="more than the limit"):
            read(content)


@given(
    st.lists(st.floats(allow_infinity=False), min_size=3, max_size=8).filter(lambda v: not np.isnan(v).all()),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ","), (" ", ".")]),
)
def test_what_pandas_writes_is_read_back_exactly(tmp_path_factory, values, marks):
    path = tmp_path_factory.mktemp("tables") / "data.csv"
    frame = pd.DataFrame({"time": np.arange(len(values)) / 2, "force": values})
    frame.to_csv(path, sep=marks[0], decimal=marks[1], na_rep="NA", index=False)
    table = read_table(str(path))
    np.testing.assert_array_equal(table.numbers(table.find("force")), values)


def test_stray_byte_in_utf8_is_located(read):
    with pytest.raises(InputError, match="row 3: a byte is not UTF-8"):
        read("état,force\nété,1\n".encode() + b"\xff,2\n", "force")


def test_a_bad_first_value_beside_a_date_is_no_header(read):
    with pytest.raises(InputError, match="row 2, column 'flow': 'dry'"):
        read("date,flow\n2024-01-01,dry\n2024-01-02,1\n2024-01-03,2\n")


def test_a_trailing_comma_does_not_make_spaces_in_labels_the_delimiter(read):
    rows = "".join(f"cell 1,{step / 10},{step - 4.5},\n" for step in range(9))
    np.testing.assert_array_equal(read(f"cell,time,force,\n{rows}".encode(), "force"), np.arange(9) - 4.5)
