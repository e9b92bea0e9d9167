"""Numbers and dates in the many ways that people write them."""

import datetime
import re
import shlex

import pytest

from cops_jax._cli.tables import DateStyle, Hints, Kind, Wanted, read_table, read_values


@pytest.fixture
def read(tmp_path):
    """The columns x and y of a text, as `fit` reads them."""

    def columns(text, style=None, **hints):
        (tmp_path / "table").write_text(text, encoding="utf-8")
        table = read_table(str(tmp_path / "table"), ["x", "y"], Hints(**hints))
        wanted = [Wanted("x", Kind.TIMES, style) if style else Wanted("x", Kind.ANY), Wanted("y", Kind.NUMBERS)]
        return read_values(table, wanted, Hints(**hints)).frame.to_dict(as_series=False)

    return columns


def with_x(*cells):
    return "x,y\n" + "".join(f'"{cell}",1\n' for cell in cells)


@pytest.mark.parametrize(
    ("cells", "meant"),
    [
        (["(10.50)", "(20.25)", "30.75"], [-10.5, -20.25, 30.75]),
        (["(1,200.50)", "( 3 )"], [-1200.5, -3]),
        (["$(5.25)", "($5.25)", "$ (5.25)", "-$5.25", "$-5.25", "$5.25-"], [-5.25] * 6),
        (["(5,25 €)", "(5,25) €", "5,25- €", "5,25 €-"], [-5.25] * 4),
        (["(5%)", "5%-", "(5)%"], [-5] * 3),
        (["10.50-", "3 -", "\u20137", "\u22128"], [-10.5, -3, -7, -8]),
        (["12,-", "13.-", "14,\u2013"], [12, 13, 14]),
        (["$5.00", " $ -   ", "$-", "$ -??", "-"], [5, 0, 0, 0, None]),
        (["5,50 €", " - € "], [5.5, 0]),
        (["$1,000", "$2,500", "($3,000)"], [1000, 2500, -3000]),
        (["£1,000", "£750"], [1000, 750]),
        (["₹12,34,567", "₹1,000"], [1234567, 1000]),
    ],
)
def test_numbers(cells, meant, read):
    assert read(with_x(*cells))["x"] == meant


@pytest.mark.parametrize("cell", ["(-5)", "-5-", "(5", "5--5"])
def test_two_signs_are_no_number(cell, read):
    with pytest.raises(ValueError, match="not a finite number"):
        read(with_x("1", "2", cell))


@pytest.mark.parametrize(
    "text",
    [
        "x;y;release\n170;3.962;1.0\n67;1.475;2.1\n31;784;3.2\n",
        "x\ty\n1.5\t300.960\n2.5\t784\n",
        "x;y\n1,5;3,962\n2,5;784\n",
        'x,y\n1,"R$ 1,000"\n',
    ],
)
def test_a_column_that_may_hold_thousands_is_not_overruled_by_another(text, read):
    with pytest.raises(ValueError, match="Give --decimal"):
        read(text)


@pytest.mark.parametrize(
    "text",
    [
        "x\ty\n12.30\t2.863\n11.45\t3.120\n",
        "x\ty\n05.25\t2.863\n41.75\t3.120\n",
        "x;y\n12.30;2.863\n11.45;3.120\n",
        "price\tx\ty\n12.30\t1\t2.863\n11.45\t2\t3.120\n",
        "x;y\n12,30;2,863\n11,45;3,120\n",
    ],
)
def test_a_column_that_looks_like_hours_or_codes_still_shows_the_decimal_mark(text, read, capsys):
    assert read(text)["y"] == [2.863, 3.12]
    assert "If that is wrong, give --decimal" in capsys.readouterr().err


def test_whole_numbers_of_the_same_size_leave_decimals_alone(read):
    assert read("x\ty\n1.5\t2.863\n2.5\t3\n")["y"] == [2.863, 3]


def test_dotted_months_are_numbers_by_the_users_word(read, capsys):
    text = with_x("06.2024", "11.2003")
    assert read(text, decimal=".")["x"] == [6.2024, 11.2003]
    assert read(text)["x"][0] == datetime.datetime(2024, 6, 1)
    assert "read as months" in capsys.readouterr().err


SPELLINGS = {
    "2023-11-20": [
        *("2023-W47", "2023W47", "2023-W47-1", "20/Nov/2023", "20. 11. 2023", "2023. 11. 20.", "20. November 2023"),
        *("Mon 20/11/2023", "Monday, November 20, 2023", "Mon, 20 Nov 2023", "20th of November 2023", "20NOV23"),
        *("Nov. 20th, 2023", "2023-Nov-20", "20-Nov-23", "20-NOVEMBER-23", "2023年11月20日", "Nov-20-2023"),
    ],
    "2023-11-01": ["Nov-23", "2023M11", "2023 NOV", "Nov/2023", "November, 2023"],
    "2023-10-01": ["2023Q4", "2023-Q4", "2023 q4", "Q4 2023", "Q4/2023", "4Q2023"],
    "2023-07-01": ["2023H2", "2023Q3"],
    "2023-09-20": ["20 Sept 2023"],
    "1749-01-01": ["1749-01", "01/1749", "1749Q1"],
    "2023-11-21": ["11/20/2023 24:00", "2023-11-20T24:00:00", "2023-11-21 to 2023-11-27", "21.11.2023 - 27.11.2023"],
    "2023-11-20 13:05": [
        *("Mon Nov 20 13:05:00 2023", "Nov 20, 2023 at 1:05 PM", "2023-11-20 - 13:05"),
        *("20.11.2023 13:05 - 20.11.2023 14:05", "20.11.2023 13:05 - 14:05"),
    ],
    "2023-11-20 13:05Z": [
        *("20/Nov/2023:14:05:00 +0100", "Mon, 20 Nov 2023 13:05:00 GMT", "2023-11-20 15:05 CEST"),
        *("11/20/2023 8:05 AM EST", "Mon Nov 20 14:05:00 CET 2023", "2023-11-20T14:05+01:00[Europe/Berlin]"),
        *("2023-11-20 14:05 UTC+1", "20.11.2023 14:05 (CET) - 20.11.2023 15:05 (CET)", "2023-11-20T13:05Z/PT1H"),
    ],
}


@pytest.mark.parametrize("meant", SPELLINGS)
def test_dates(meant, read):
    found = {cell: read(with_x(cell))["x"][0] for cell in SPELLINGS[meant]}
    assert found == dict.fromkeys(found, datetime.datetime.fromisoformat(meant))


@pytest.mark.parametrize("cells", [["Nov-21", "Nov-22", "Nov-23"], ["Nov-30", "Mar-02", "Jul-15"], ["May 12"]])
def test_days_with_no_year_are_not_taken_for_years(cells, read):
    with pytest.raises(ValueError, match="--date-format"):
        read(with_x(*cells))


@pytest.mark.parametrize("cell", ["20/11/23", "20-11-23 13:05", "Mon 20/11/23", "01/02/2023T13:05Z"])
def test_each_suggested_form_works(cell, read):
    with pytest.raises(ValueError, match="could be swapped") as error:
        read(with_x(cell))
    forms = [shlex.split(form)[0] for form in re.findall(r"--date-format (\S+)", str(error.value))]
    readings = {read(with_x(cell), date_format=form)["x"][0] for form in forms}
    assert len(readings) == len(forms) == 2


@pytest.mark.parametrize(
    ("cells", "hints", "years"),
    [
        (["1/13/55", "2/14/85"], {}, [1955, 1985]),
        (["1/13/62", "2/14/85", "2/14/04"], {}, [1962, 1985, 2004]),
        (["1/13/98", "2/14/24", "2/14/35"], {}, [1998, 2024, 2035]),
        (["1/13/55", "2/14/60"], {"last_year": 1999}, [1955, 1960]),
        (["1/13/55", "2/14/85"], {"last_year": 2069}, [2055, 1985]),
        (["130155"], {"date_format": "%d%m%y", "last_year": 1999}, [1955]),
        (["1/13/55"], {"style": DateStyle(last_year=2020)}, [1955]),
    ],
)
def test_two_digit_years(cells, hints, years, read, capsys):
    assert [moment.year for moment in read(with_x(*cells), **hints)["x"]] == years
    assert f"read as {min(years)} to {max(years)}" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("earlier", "cell", "meant"),
    [
        ("%d/%m/%Y", "01/02/2024", "2024-02-01"),
        ("%m/%d/%Y", "01/02/2024", "2024-01-02"),
        ("%d.%m.%Y", "01/02/24", "2024-02-01"),
        ("%d/%m/%Y", "2024-01-02", "2024-01-02"),
        ("%d/%m/%Y", "01/13/2024", "2024-01-13"),
        ("%Y%m%d", "20240102", "2024-01-02"),
    ],
)
def test_an_earlier_table_settles_only_what_is_open(earlier, cell, meant, read):
    assert read(with_x(cell), DateStyle(earlier))["x"] == [datetime.datetime.fromisoformat(meant)]


def test_standard_dates_tell_nothing_of_the_order_of_others(read):
    with pytest.raises(ValueError, match="could be swapped"):
        read(with_x("20/11/23"), DateStyle("%Y-%m-%d"))


def test_categories_must_repeat(read):
    with pytest.raises(ValueError, match=r"30 different texts in 30 cells.*too many for categories"):
        read(with_x(*(f"{number}.50 CR{number % 2}x" for number in range(30))))
    assert len(set(read(with_x(*(f"Town {number % 10}" for number in range(30))))["x"])) == 10


def test_marks_for_missing_values(read):
    text = "x,y\n..,--\n1,-999.00\n2,3\n4,5\n"
    with pytest.raises(ValueError, match=r"holds '\.\.'.*--na"):
        read(text)
    assert read(text, na=["..", "--", "-999"]) == {"x": [None, 1, 2, 4], "y": [None, None, 3, 5]}
    assert read(with_x("north", "Unknown"), na=["unknown"])["x"] == ["north", None]
    assert read(with_x("2024-01-01", "0000-00-00"), na=["0000-00-00"])["x"][1] is None


def test_an_unknown_mark_in_most_cells_does_not_make_numbers_categories(read):
    with pytest.raises(ValueError, match="--na"):
        read(with_x(*[".."] * 30, *range(12)))
