"""What is in a file besides its table, and cells that are not what they seem."""

import numpy as np
import pytest

import credmodels as cm

ROWS = "A,1,200.5\nA,0.5,310\nB,1,45\nB,1,0\nC,1,980\nC,0.25,12\n"
A, B, C = ("".join(ROWS.splitlines(True)[at : at + 2]) for at in (0, 2, 4))


@pytest.mark.parametrize(
    "body",
    [
        ROWS + ",4.75,1547.5\n",
        ROWS + ",,1547.5\n",
        ROWS + "Razem,4.75,1548\n",
        "All,4.75,1547.5\n" + ROWS,
        f"{A}A Total,1.5,510.5\n{B}B Total,2,45\n{C}C Total,1.25,992\nGrand Total,4.75,1547.5\n",
        f"{A}Total A,1.5,510.5\n{B}Total B,2,45\n{C}Total C,1.25,992\n",
        f"{A}A Ergebnis,1.5,510.5\n{B}B Ergebnis,2,45\n{C}C Ergebnis,1.25,992\n",
        f"Sum A,1.5,510.5\n{A}Sum B,2,45\n{B}Sum C,1.25,992\n{C}",
        f"{A},1.5,510.5\n{B},2,45\n{C},1.25,992\n,4.75,1547.5\n",
    ],
)
def test_totals_are_left_out(read, body):
    with pytest.warns(cm.ReadWarning, match="it is a (total|note)"):
        table = read("policy,years,amount\n" + body)
    assert table.equals(read("policy,years,amount\n" + ROWS))


def test_a_total_below_one_column_or_in_another_convention(read):
    with pytest.warns(cm.ReadWarning, match="line 7: it is a total"):
        assert read("amount\n120\n80\n950\n400\n450\n2000\n").amount.mean() == 400
    with pytest.warns(cm.ReadWarning, match="line 4: it is a total"):
        assert read("id;amount\na;800\nb;400\n;1.200\n").amount.tolist() == [800, 400]


@pytest.mark.parametrize(
    "body",
    [
        "Total loss,1,900\nGlass,1,20\nTotal loss,,700\nFire,1,5\n",
        "A,1,1\nB,1,1\nC,1,2\nD,3,4\n",
        "A,1,100\nB,1,200\nC,1,300\nD,1,400\nE,1,500\nF,1,1500\n",
        "A,1,5\n,1,5\nB,1,7\n,1,7\n",
        "A12,N,x\n101,S,x\n102,E,y\nB7,W,y\n",
        "ABC,N,1\n101,S,1\nXY,E,2\nB7,W,2\n",
    ],
)
def test_rows_that_only_look_like_totals_or_units_stay(read, body):
    assert len(read("a,b,c\n" + body)) == body.count("\n")


@pytest.mark.parametrize(
    ("top", "names"),
    [
        ("# claims,policy,a,b", ["# claims", "policy", "a", "b"]),
        ("# made by, us, in, May\nid,x,a,b", ["id", "x", "a", "b"]),
        ("id,2018,2019,2021", ["id", "2018", "2019", "2021"]),
        ("id,x,y,2021", ["id", "x", "y", "2021"]),
        ("id,12,24,36", ["id", "12", "24", "36"]),
        ("id,202001,202004,202007", ["id", "202001", "202004", "202007"]),
        ("id,x,Claims,\n,,count,amount", ["id", "x", "count", "amount"]),
        ("Book,,,\n\nid,x,Claims,\n,,count,amount", ["id", "x", "count", "amount"]),
        ("id,x,Paid,Paid\n,,2019,2020", ["id", "x", "2019", "2020"]),
        ("id,Claims,,Years\n,2019,2020,2019", ["id", "Claims 2019", "Claims 2020", "Years 2019"]),
    ],
)
def test_headers(read, top, names):
    table = read(top + "\nA,1,7,2.5\nB,4,0,1\nC,2,3,0\n")
    assert list(table) == names and table.shape == (3, 4)


def test_a_first_row_of_years_is_no_header(read):
    with pytest.raises(cm.DataError, match="no header"):
        read("A,2018,2021\nB,2019,2022\n")


def test_a_note_beside_the_table(read):
    with pytest.warns(cm.ReadWarning, match="note to the right"):
        table = read("id,n,,Trend,0.05\nA,1,,,\nB,2,,see,\n,,,more,\n")
    assert table.to_dict("list") == {"id": ["A", "B"], "n": [1, 2]}
    assert list(read("id,n,,2019,2020\nA,1,,3,4\nB,2,,5,7\n")) == ["id", "n", "2019", "2020"]


@pytest.mark.parametrize(
    "content",
    [
        '"id"\t"x"\n"1"\t"a b"\t0.5\n"2"\t"c"\t1\n',
        '"id" "x"\n"1" "a b" 0.5\n"2" "c" 1\n',
        '"id" "x"\n"a b" 0,5\n"c" 1\n',
        '"id","x"\n"1","a b",0.5\n"2","c",1\n',
        "id;x\n1;a b;0,5\n2;c;1\n",
    ],
)
def test_write_table_of_r(read, content):
    assert read(content)[["id", "x"]].to_dict("list") == {"id": ["a b", "c"], "x": [0.5, 1]}


def test_cells_that_are_not_what_they_seem(read):
    table = read("a;b;c;d\n01.2020;$-;'D';'=1\n10.2020;$1 000;'B';'x\n")
    assert table.to_dict("list") == {
        "a": ["01.2020", "10.2020"],
        "b": [0, 1000],
        "c": ["D", "B"],
        "d": ["=1", "'x"],
    }
    for months in (("01.2020", "10.2020"), ("10.2020", "11.2020"), ("2020.10", "2020.10")):
        with pytest.raises(cm.DataError, match="'250.000'.*decimal option"):
            read("start;insured\n{};250.000\n{};100.000\n".format(*months))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("id,n\n1.1,1\n1.9,1\n1.10,1\n", r"'1.10' \(line 4\) equals a shorter number"),
        ("id,n\n1.23457E+15,1\n1.23458E+15,1\n", "rounded by a spreadsheet"),
        ("id,n\n" + "".join(f"12345678901234{n}000,1\n" for n in range(5)), "rounded by a"),
        ('a,b\n",1\nx,3\n",2\n', "line 2 opens a cell that holds whole rows"),
        ("a,b,c\n1,2,3\n4,5,6\n7,8\n", "Line 4 has fewer cells"),
    ],
)
def test_doubts_are_reported(read, content, message):
    with pytest.warns(cm.ReadWarning, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('a,b\n"5 pipe,1\nx,3\n6" pipe,2\n', "line 2 .* Remove the stray quote"),
        ("a,b,c\n1,20,3\n4,50,6\n10,1", "Line 4 .* cut off"),
    ],
)
def test_lost_rows_are_refused(read, content, message):
    with pytest.raises(cm.DataError, match=message):
        read(content)


def test_a_cell_may_hold_lines(read):
    table = read('a,b,c\n"1, High St\r\nLeeds",1,2\n"say ""hi""",2,\n')
    assert table.a[1] == 'say "hi"' and np.isnan(table.c[1])
