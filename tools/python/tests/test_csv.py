"""Data sets of CSV rows."""

import csv
import io
import pickle
import random

import pytest
from conftest import write_archive

import vfar

pytestmark = pytest.mark.filterwarnings("error::vfar.RecordWarning")


@pytest.fixture
def open_csv(tmp_path):
    """Returns a function that opens its arguments as the files 0.csv, 1.csv and so on."""

    def open_files(*texts, **options):
        files = {f"{number}.csv": text for number, text in enumerate(texts)}
        return vfar.dataset(write_archive(tmp_path / "a.vfa", files, force=True), records="csv", **options)

    return open_files


@pytest.mark.parametrize(
    ("delimiter", "end", "bom"), [(",", "\n", ""), (";", "\r\n", "\ufeff"), ("\t", "\r", "")]
)
def test_rows_are_those_that_the_csv_module_reads(open_csv, delimiter, end, bom):
    rng = random.Random(2)
    header = ["a\nb", 'c"', "é"]
    rows = [
        ["".join(rng.choices('ab,;\t"\r\n\ufeff', k=rng.randrange(30))) for _ in header] for _ in range(3000)
    ]
    out = io.StringIO(newline="")
    csv.writer(out, delimiter=delimiter, lineterminator=end, quoting=csv.QUOTE_ALL).writerows([header, *rows])
    text = bom + out.getvalue() + f'{end}5" pipe|"x" y|{end}last||"y"'.replace("|", delimiter)
    rows += [['5" pipe', "x y", ""], ["last", "", "y"]]
    data = open_csv(text, "", "only,header\n")
    parsed = [list(csv.reader(io.StringIO(row.decode(), newline=""), delimiter=delimiter)) for row in data]
    assert parsed == [[row] for row in rows]
    assert (data.header, data.delimiter) == (header, delimiter)
    assert data[[2999, 7, 2999]] == [data[2999], data[7], data[2999]]
    assert data.locate(-1).line == text.count("\n") + 1


@pytest.mark.parametrize(
    ("text", "delimiter", "header", "rows"),
    [
        ("sep=;\r\na,b;c\r\n1,2;3\r\n", ";", ["a,b", "c"], [b"1,2;3"]),
        ('\ufeff"SEP=:"\na:b\n1:"x\ny"\n', ":", ["a", "b"], [b'1:"x\ny"']),
        ("sep=;;\na;b\n1;2", ";", ["a", "b"], [b"1;2"]),
        ('price, net, EUR;note\n1;"x\ny"\n2;z\n', ";", ["price, net, EUR", "note"], [b'1;"x\ny"', b"2;z"]),
        ("item;price\na;1,5\nb;2,5\n", ";", ["item", "price"], [b"a;1,5", b"b;2,5"]),
        ("a,b\tc\n1,2\t3\n", "\t", ["a,b", "c"], [b"1,2\t3"]),
        ("a|b\n1|2\n", "|", ["a", "b"], [b"1|2"]),
        ('text\nyes,"but\nno\ntext\n', None, ["text"], [b'yes,"but', b"no", b"text"]),
        ("a,b\n", ",", ["a", "b"], []),
        ("", None, None, []),
    ],
)
def test_the_delimiter_is_declared_or_agreed_by_the_rows(open_csv, text, delimiter, header, rows):
    data = open_csv(text)
    assert (data.delimiter, data.header, list(data)) == (delimiter, header, rows)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('a,b\n1,2\n3,"x\n4,y\n', "line 3: a quoted field is never closed"),
        ('a,"b\n1,2\n', "line 1: a quoted field is never closed"),
        ('a\tb\n1\t"x\n2\ty\n3\t"z\n4\tw\n', "line 2: a quoted field is never closed"),
        ("a,b\n" + "1,2\n" * 50_000 + '"3,4\n5,6\n', "line 50002: a quoted field is never closed"),
        ('a,b;c|d\n1\n"2"\n3\n', "the rows do not agree on a delimiter"),
    ],
    ids=range(5),
)
def test_a_file_whose_rows_are_uncertain_is_an_error(open_csv, text, message):
    with pytest.raises(ValueError, match=f"a.vfa: 0.csv: {message}"):
        open_csv(text, strict=False)


@pytest.mark.parametrize(
    ("text", "message", "count"),
    [
        ("a,b\n1,2\n3\n4,5\n", "line 3: the number of fields is 1, but in the first row it is 2", 3),
        ("Report\nMarch\n\na;b\n1;2\n", "line 4: the number of fields is 2", 3),
        ("Report,,\na,b,c\n1,2,3\n", "the first row .* looks like a title", 2),
        ("a,b\n1,2\na,b\n3,4\n", "line 3: the header is repeated", 3),
        ("a,b;c\n1,2;3\n", "both ',' and ';' fit", 1),
        ("price, EUR\n1\n2\n", "the rows do not agree on a delimiter", 2),
        ('en\tde\n"Go\tGeh\nhome"\theim\n', "line 2: quotes join several complete rows", 1),
    ],
)
def test_a_doubtful_file_gives_one_warning(open_csv, text, message, count):
    with pytest.warns(vfar.RecordWarning, match=f"a.vfa: 0.csv: {message}") as caught:
        assert len(open_csv(text)) == count
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ("b,a\n2,1\n", r"its header is \[b, a\], but that of .*0.csv is \[a, b\]"),
        ("a;b\n1;2\n", "its delimiter is ';'"),
    ],
)
def test_files_must_have_the_same_columns(open_csv, tmp_path, other, message):
    with pytest.raises(ValueError, match=f"1.csv: {message}"):
        open_csv("a,b\n1,2\n", other)
    with pytest.warns(vfar.RecordWarning, match=message):
        assert len(open_csv("a,b\n1,2\n", other, strict=False)) == 2
    first = write_archive(tmp_path / "x.vfa", {"0.csv": "a,b\n1,2\n"})
    second = write_archive(tmp_path / "y.vfa", {"1.csv": other})
    with pytest.raises(ValueError, match=f"y.vfa: 1.csv: {message}"):
        vfar.dataset([first, second], records="csv")


def test_headers_are_compared_by_their_names(open_csv):
    data = open_csv("x,y\n", "a,b\n1,2\n", '\ufeffsep=,\r\n"a","b"\r\n3,4\r\n')
    assert (data.header, list(data)) == (["a", "b"], [b"1,2", b"3,4"])


@pytest.mark.parametrize(
    ("options", "header", "rows"),
    [
        ({"delimiter": " "}, ["a", "b"], [b'1 "x\n2 y"']),
        ({"delimiter": b" ", "quoting": csv.QUOTE_MINIMAL}, ["a", "b"], [b'1 "x\n2 y"']),
        ({"delimiter": " ", "quoting": False}, ["a", "b"], [b'1 "x', b'2 y"']),
        ({"delimiter": " ", "quoting": csv.QUOTE_NONE}, ["a", "b"], [b'1 "x', b'2 y"']),
        ({"delimiter": " ", "header": False}, None, [b"a b", b'1 "x\n2 y"']),
    ],
)
def test_the_options_apply_and_survive_pickling_and_shuffling(open_csv, options, header, rows):
    data = open_csv('a b\n1 "x\n2 y"\n', **options)
    for each in data, pickle.loads(pickle.dumps(data)):
        assert (each.header, list(each), repr(each)) == (header, rows, repr(data))
    assert sorted(pickle.loads(pickle.dumps(data.shuffled(1)))) == sorted(rows)
    assert repr(data) != repr(open_csv('a b\n1 "x\n2 y"\n'))


def test_bad_options_are_refused(open_csv, tmp_path):
    for options in {"delimiter": "::"}, {"delimiter": "§"}, {"delimiter": '"'}, {"quoting": "no"}:
        with pytest.raises(ValueError, match=next(iter(options))):
            open_csv("a\n", **options)
    with pytest.raises(TypeError, match="True or False"):
        open_csv("a\n", header=0)
    with pytest.raises(ValueError, match='need records="csv"'):
        vfar.dataset(tmp_path / "a.vfa", header=False)


def test_files_that_overlap_in_the_archive_give_their_own_rows(tmp_path):
    """An append stores a file that has grown as an extension of its earlier copy."""
    short = b"a,b\n" + b"".join(b"%d,x\n" % number for number in range(20_000)) + b"last,ro"
    path = write_archive(tmp_path / "a.vfa", {"0.csv": short})
    write_archive(path, {"1.csv": short + b"w\nnew,row\n"}, append=True)
    data = vfar.dataset(path, records="csv")
    assert data[[20_000, -2, -1] * 20] == [b"last,ro", b"last,row", b"new,row"] * 20
