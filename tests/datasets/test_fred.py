import io
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from qavg.datasets import read_fred
from qavg.exceptions import ArgumentError, DataError

QD = """sasdate,A,B,C,D,E,F,S&P 500
factors,0,1,1,0,1,1,0
transform,1,2,3,4,5,6,7
3/1/1999,1.5,1.5,1.5,1.5,1.5,1.5,1.5
6/1/1999,2,2,2,2,2,2,2
9/1/1999,,4.25,4.25,4.25,4.25,4.25,4.25
12/1/1999,5,5,5,5,5,5,5
3/1/2000,7,7,7,7,7,7,7
"""
MD = "sasdate,A\nTransform:,2\n11/1/1959,1\n12/1/1959,3.5\n1/1/1960,4\n"


def dates(form, text=QD):
    return re.sub(r"(?m)^\d+/1/\d+", lambda found: f"{pd.Timestamp(found[0]):{form}}", text)


def read(content):
    return read_fred(io.BytesIO(content if isinstance(content, bytes) else content.encode()))


def test_the_seven_codes(tmp_path):
    (path := tmp_path / "qd.csv").write_text(QD)
    data, (a, b, c) = read_fred(path), (4.25, 5, 7)
    expected = [
        c,
        c - b,
        c - 2 * b + a,
        np.log(c),
        np.log(c / b),
        np.log(c * a / b**2),
        c / b - b / a,
    ]
    assert_allclose(data.iloc[-1], expected)
    assert list(data.isna().sum()) == [1, 1, 2, 0, 1, 2, 2]
    assert data.index.equals(pd.period_range("1999Q1", "2000Q1", freq="Q"))
    assert data.attrs["transform"]["S&P 500"] == 7
    assert read_fred(path, transform=False).iloc[-1].eq(7).all()


@pytest.mark.parametrize("form", ["%m/%d/%Y", "%d/%m/%y", "%Y-%m", "%b-%y"])
def test_a_monthly_file(form):
    assert read(dates(form, MD)).A.dropna().to_dict() == {
        pd.Period("1959-12"): 2.5,
        pd.Period("1960-01"): 0.5,
    }


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%Y%m%d", "%Y/%m/%d"])
def test_dates_with_the_year_first_are_never_ambiguous(form):
    months = pd.period_range("2003-01", periods=3, freq="M")
    text = "DATE,A\n" + "".join(f"{month.start_time:{form}},1\n" for month in months)
    assert read_fred(io.StringIO(text), transform=False).index.equals(months)


RESAVED = {
    "byte-order mark": QD.encode("utf-8-sig"),
    "utf-16 with tabs": QD.replace(",", "\t").encode("utf-16"),
    "windows line ends": QD.replace("\n", "\r\n"),
    "semicolons": "sep=;\n" + QD.replace(",", ";").replace(".", ","),
    "blank rows": QD + ",,,,,,,\n\n",
    "blank column": QD.replace("\n", ",\n"),
    "title and leading column": "FRED-QD\n\n," + QD.replace("\n", "\n,"),
    "row of units": QD.replace("factors", "units,$,$,%,%,$,$,index\nfactors"),
    "row of updates": QD.replace("factors", "Updated" + ",2024-01-05" * 7 + "\nfactors"),
    "saved by pandas": pd.read_csv(io.StringIO(QD)).to_csv(),
    "wrapped name": QD.replace("S&P 500", '"S&P\n500"'),
    "quarter first": re.sub(
        r"(?m)^\d+/1/\d+", lambda m: pd.Period(m[0], "Q").strftime("%qQ%y"), QD
    ),
    "old label": QD.replace("transform", "Transform:"),
    "day counts": re.sub(
        r"(?m)^\d+/1/\d+", lambda m: str((pd.Timestamp(m[0]) - pd.Timestamp("1899-12-30")).days), QD
    ),
    "quarters": re.sub(r"(?m)^\d+/1/\d+", lambda m: str(pd.Period(m[0], "Q")), QD),
} | {
    form: dates(form)
    for form in ("%Y-%m-%d %H:%M:%S", "%d.%m.%Y", "%m/%d/%y", "%d-%b-%y", "%Y%m%d")
}


@pytest.mark.parametrize("content", RESAVED.values(), ids=RESAVED)
def test_a_file_saved_again_gives_the_same_frame(content):
    pd.testing.assert_frame_equal(read(content), read(QD))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (b"PK\x03\x04", "workbook"),
        ("a,b\n1,2\n3,4\n", "transform"),
        (QD[:-5], "Line 8 has 6 cells"),
        (QD.replace(",B,", ",A,"), "repeated name, 'A'"),
        (QD.replace(",6,7", ",6,8"), "code of 'S&P 500'"),
        (QD.replace("6/1/1999,2", "6/1/1999,two"), "Line 5 has 'two' for 'A'"),
        (QD.replace("6/1/1999,2", '6/1/1999,"2,000"'), "decimal mark or separate thousands"),
        (QD.replace("6/1/1999", "Total"), "not a date"),
        (QD.replace("6/1/1999,2,2,2,2,2,2,2\n", ""), "not consecutive.*line 5"),
        (QD.replace("5,5,5,5,5,5,5", "5,5,5,-5,5,5,5"), "'D' is -5 in 1999Q4"),
        ("sasdate;A\ntransform;1\n2001-01-01;980\n2001-02-01;1.012\n", "separate thousands"),
        ("sasdate,A\ntransform,1\n01/01/02,1\n01/02/02,2\n", "ambiguous"),
    ],
)
def test_a_broken_file_names_the_cause(content, message):
    with pytest.raises(DataError, match=message):
        read(content)


def test_a_short_year_may_be_from_the_first_national_accounts():
    assert str(read("date,A\ntransform,1\n10/1/47,1\n1/1/48,2\n").index[0]) == "1947Q4"


def test_a_frame_is_no_file():
    with pytest.raises(ArgumentError, match="not DataFrame"):
        read_fred(pd.DataFrame())


def test_a_gap_is_placed_also_with_the_newest_row_first():
    lines = QD.splitlines()
    rows = [line for line in lines[:2:-1] if not line.startswith("6/1")]
    with pytest.raises(DataError, match="line 7, '3/1/1999'"):
        read_fred(io.StringIO("\n".join(lines[:3] + rows)))


@pytest.mark.parametrize("place", [1, 4, 7])
@pytest.mark.parametrize("form", ["%m/%d/%Y", "%Y%m%d"])
def test_the_dates_may_be_in_any_column(place, form):
    table = pd.read_csv(io.StringIO(dates(form)), dtype=str)
    table.insert(place, "sasdate", table.pop("sasdate"))
    pd.testing.assert_frame_equal(read(table.to_csv(index=False)), read(QD))
    pd.testing.assert_frame_equal(read(table.to_csv()), read(QD))
    without_codes = io.StringIO(table.iloc[2:].to_csv(index=False))
    expected = read_fred(io.StringIO(QD), transform=False)
    pd.testing.assert_frame_equal(read_fred(without_codes, transform=False), expected)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
@pytest.mark.parametrize("name", ["Prix à la conso. (€)", "Größe", "£", "a–b"])
def test_a_name_keeps_its_letters(encoding, name):
    assert read(QD.replace("S&P 500", name).encode(encoding)).columns[-1] == name
