import re
import warnings
import zipfile
from collections import Counter
from xml.etree import ElementTree

import networkx as nx
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import mrp
from mrp import Variable
from tests.helpers import MODELS, birth_death, model, rate

# Stationary: 1/2, 1/4, 1/4.
CLEAN = ",sun,café,rain\nsun,0.5,0.5,0\ncafé,0,0,1\nrain,1,0,0\n"
EXPECTED = {"sun": 0.5, "café": 0.25, "rain": 0.25}
EDGES = "from,to,probability\nsun,sun,0.5\nsun,café,0.5\ncafé,rain,1\nrain,sun,1\n"
SPELLINGS = {
    "clean": CLEAN,
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": CLEAN.replace("0.5", '"0,5"'),
    "tabs": CLEAN.replace(",", "\t"),
    "percentages": CLEAN.replace("0.5", "50 %").replace(",1", ",100%"),
    "fractions": CLEAN.replace("0.5", "1/2"),
    "title and blank rows": "Weather, by day,,,\n\n" + CLEAN.replace("\n", "\n,,,\n"),
    "empty cells": CLEAN.replace(",0,", ",,").replace(",0,", ",,").replace(",0\n", ",\n"),
    "named corner, other case": CLEAN.replace(",sun,café", "From/To, SUN ,Café"),
    "no corner": CLEAN[1:],
    "shuffled columns": ",rain,sun,café\nsun,0,0.5,0.5\ncafé,1,0,0\nrain,0,1,0\n",
    "heading only": "sun,café,rain\n0.5,0.5,0\n0,0,1\n1,0,0\n",
    "row labels only": CLEAN.partition("\n")[2],
    "indented": "".join(f",{line},\n" for line in CLEAN.splitlines()),
    "generator": ",sun,café,rain\nsun,-1,1,0\ncafé,0,-2,2\nrain,2,0,-2\n",
    "edges": EDGES,
    "edges, decorated": "My chain\n\n"
    + EDGES.replace("from,to,probability", "FROM;To;Probability").replace(",", ";").replace(".", ",")
    + "\n\n",
    "edges, reordered": "rate,note,to,from\n1,x,café,sun\n2,,rain,café\n2,,sun,rain\n",
}


def read(tmp_path, content, name="chain.csv", **options):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return mrp.read_chain(tmp_path / name, **options)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_clean_result(tmp_path, spelling):
    assert read(tmp_path, SPELLINGS[spelling]).stationary().to_dict() == approx(EXPECTED)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252"])
@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_every_encoding_gives_the_clean_result(tmp_path, encoding, end):
    text = (MODELS / "mg1.toml").read_text().replace("M/G/1 queue", "café")
    (tmp_path / "m.toml").write_bytes(text.replace("\n", end).encode(encoding))
    with warnings.catch_warnings(record=True, action="always") as notices:
        assert read(tmp_path, CLEAN.replace("\n", end).encode(encoding)).stationary().to_dict() == approx(
            EXPECTED
        )
        assert mrp.load(tmp_path / "m.toml").name == "café"
    assert len(notices) == 2 * (encoding == "cp1252")


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("0.5,0.5,0\n0,0,1\n1,0,0\n", [0, 1, 2]),
        ("0.5,0.5,\n,,1\n1,,\n", [0, 1, 2]),
        ("0.5 0.5 0\n0   0   1\n1   0   0\n", [0, 1, 2]),
        ("0,1,2\n0.5,0.5,0\n0,0,1\n1,0,0\n", ["0", "1", "2"]),
        (",1,2,3\n1,0.5,0.5,0\n2,0,0,1\n3,1,0,0\n", ["1", "2", "3"]),
        ("state,01,02,NA\n01,0.5,0.5,0\n02,0,0,1\nNA,1,0,0\n", ["01", "02", "NA"]),
    ],
)
def test_bare_matrices_and_numbered_states(tmp_path, text, labels):
    assert read(tmp_path, text).stationary().to_dict() == approx(
        dict(zip(labels, [0.5, 0.25, 0.25], strict=True))
    )


def test_an_empty_first_column_is_zeros_not_margin(tmp_path):
    assert read(tmp_path, ",1,\n,0.5,0.5\n,1,\n").stationary().tolist() == approx([0, 2 / 3, 1 / 3])
    assert read(tmp_path, ",1\n1,\n").stationary().tolist() == approx([0.5, 0.5])
    assert read(tmp_path, "-1,1\n,\n").stationary().tolist() == [0, 1]
    assert read(tmp_path, "1\n").stationary().tolist() == [1]


def test_a_workbook_is_read(tmp_path):
    book = openpyxl.Workbook()
    for row in (
        ["A title"],
        [],
        [None, "sun", "café", "rain"],
        ["sun", 0.5, "1/2"],
        ["café", None, None, 1],
        ["rain", 1],
    ):
        book.active.append(row)
    book.save(tmp_path / "chain.xlsx")
    assert mrp.read_chain(tmp_path / "chain.xlsx").stationary().to_dict() == approx(EXPECTED)
    book.active["B4"] = "=1/2"
    book.save(tmp_path / "chain.xlsx")
    with pytest.raises(mrp.InputError, match="never calculated"):
        mrp.read_chain(tmp_path / "chain.xlsx")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", "", "no table"),
        ("a.csv", CLEAN.replace("0,0,1", "0,zero,1"), "line 3: 'zero' is not a number"),
        ("a.csv", CLEAN.replace("0,0,1", "0,0,0.9"), "row 'café' sums to 0.9"),
        ("a.csv", CLEAN.replace("rain,1", "snow,1"), "'snow' has no column"),
        ("a.csv", CLEAN + "total,1,1,1\n", "remove totals"),
        ("a.csv", 'from,to,rate\na,b,"1,500"\nb,a,2\n', "line 2: 1,500 is ambiguous"),
        ("a.csv", "from,to,rate\na,b,1,5\nb,a,2\n", "decimal commas"),
        ("a.csv", "from,to,rate,probability\na,b,1,1\n", "rate and probability"),
        ("a.csv", "from,to,rate\na,b,1\nb,a,1\na,b,1\n", "lines 2 and 4"),
        ("a.csv", "from,to,rate\na,b,1\nB,a,1\n", "letter case"),
        ("a.csv", "0,2\n3,0\n", "rates"),
        ("a.csv", "from,to,rate\na,b,1\nb,a,2\n#N/A,a,#N/A\n", "line 4: #N/A is a spreadsheet's error"),
        ("a.csv", "from,to,rate\na,b,1\nb,#REF!,2\n", "line 3: #REF!"),
        ("a.csv", "0,1\n1,0\n#DIV/0!,#DIV/0!\n", "line 3: #DIV/0!"),
        ("a.xlsx", b"PK\3\4 and no more", "not a readable"),
        ("a.mtx", "%%MatrixMarket matrix coordinate real general\n2 2 2\n1 2 1,0\n2 1 1\n", "decimal point"),
        ("a.mtx", "%%MatrixMarket matrix array real general\n99999 99999\n1\n", "promises"),
    ],
)
def test_unclear_files_name_the_cause(tmp_path, name, content, message):
    with pytest.raises(mrp.InputError, match=message):
        read(tmp_path, content, name)


def test_a_mangled_table_is_read_as_a_chain_or_refused_by_name(tmp_path):
    outcomes = Counter()

    @settings(max_examples=300)
    @given(
        st.sampled_from(list(SPELLINGS.values())),
        st.integers(0, 200),
        st.integers(0, 30),
        st.text(',;"\n%/-#1e. ', max_size=4),
    )
    def attempt(text, place, length, piece):
        mangled = text[: place % len(text)] + piece + text[place % len(text) + length :]
        try:
            with warnings.catch_warnings(action="ignore", category=mrp.MrpWarning):
                chain = read(tmp_path, mangled)
        except mrp.InputError as error:
            assert "chain.csv" in str(error) and mangled != text
            outcomes["refused"] += 1
            return
        assert chain.limit().sum() == approx(1)
        if mangled == text:
            assert sorted(chain.stationary()) == approx(sorted(EXPECTED.values()))
        outcomes["read" if mangled == text else "read though changed"] += 1

    attempt()
    assert outcomes["read though changed"] >= 10 and outcomes["refused"] >= 100


NAMES = ["=1+1", '<b>"&', "'=x", "a,b;c", "#1", "-x"]


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".mtx"])
@pytest.mark.parametrize("kind", [mrp.MarkovChain, mrp.ContinuousChain])
def test_a_written_chain_reads_back_whole(tmp_path, suffix, kind):
    edges = [
        (a, b, w) for k, a in enumerate(NAMES) for b, w in ((NAMES[k - 1], 1 / 3), (NAMES[k - 2], 2 / 3))
    ]
    kind.from_edges(edges).write(path := tmp_path / f"chain{suffix}")
    found = mrp.read_chain(path)
    assert type(found) is kind
    assert set(found.to_edges().itertuples(index=False)) == set(edges)
    assert suffix == ".mtx" or not any(line.startswith("=") for line in path.read_text().splitlines())


def test_users_text_stays_text(tmp_path):
    chain = mrp.MarkovChain([[0, 1], [1, 0]], NAMES[:2])
    chain.write(tmp_path / "chain.graphml")
    assert set(nx.read_graphml(tmp_path / "chain.graphml")) == set(NAMES[:2])
    mrp.write_csv(chain.stationary(), tmp_path / "p.csv")
    assert (tmp_path / "p.csv").read_text().splitlines()[:2] == ["state,probability", "'=1+1,0.5"]
    queue = birth_death(1, 2, name="<script>\nendmodule", measures={'"; <i>': "n"})
    for result in (queue, queue.solve(), queue.check()):
        tags = {
            element.tag for element in ElementTree.fromstring(f"<div>{result._repr_html_()}</div>").iter()
        }
        assert tags <= {"div", "p", "table", "thead", "tbody", "tr", "th", "td"}
    text = queue.to_prism(truncate={"n": 3})
    assert text.splitlines().count("endmodule") == 1 and 'rewards "i"' in text


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "chain.graphml").write_text("old")
    with pytest.raises(mrp.InputError, match="control character"):
        mrp.MarkovChain([[1]], ["\x01"]).write(path)
    with pytest.raises(mrp.InputError, match="cannot write"):
        mrp.MarkovChain([[1]]).write(tmp_path / "missing" / "chain.csv")
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_prism_export():
    queue = model(
        {"max": Variable()},
        rate(0.5, "max += 1"),
        rate(2, "max -= 1", "max > 0"),
        measures={"busy": "max > 0"},
    )
    assert queue.to_prism(truncate={"max": 9}).splitlines()[4:7] == [
        "  max_ : [0..9] init 0;",
        "  [] true -> 0.5 : (max_' = min((max_ + 1), 9)); // e0",
        "  [] (0 < max_) -> 2 : (max_' = min((max_ + (-1)), 9)); // e1",
    ]
    with pytest.raises(mrp.InputError, match="only models with rates"):
        mrp.load(MODELS / "mg1.toml").to_prism(truncate={"n": 5})


def test_row_labels_may_stand_in_any_column(tmp_path):
    assert read(tmp_path, "b,a,\n0.5,0.5,a\n0,1,b\n").stationary().to_dict() == approx(
        {"a": 2 / 3, "b": 1 / 3}
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (",a,b\na,n/a,1\nb,1,0\n", "line 2: 'n/a' is not a number"),
        (",a,b,notes\na,0,1,new\nb,1,0,old\n", "line 2: 'new' is not a number"),
        (",a,b\na,0,1\nb,1,0\ntotal,1,2\n", "row 'total' has no column"),
        ("from,to,rate\nup,down,1\ndown.,up,2\n", "'down' and 'down.' differ only"),
    ],
)
def test_a_stray_cell_or_label_is_named(tmp_path, text, cause):
    with pytest.raises(mrp.InputError, match=cause):
        read(tmp_path, text)


def workbook(path, heading, first, style="General"):
    book = openpyxl.Workbook()
    for row in (["from", "to", heading], ["a", "b", first], ["b", "a", 0.5]):
        book.active.append(row)
    book.active["C2"].number_format = book.active["C3"].number_format = style
    book.save(path)
    return path


@pytest.mark.parametrize(
    ("heading", "style", "expected"),
    [
        ("rate (%)", "0.0%", 0.1),
        ("rate", "0%", 0.1),
        ("rate (%)", "0.0", 0.001),
        ("rate (%)", '0.0"%"', 0.001),
    ],
)
def test_a_percentage_is_divided_by_100_once(tmp_path, heading, style, expected):
    assert mrp.read_chain(workbook(tmp_path / "a.xlsx", heading, 0.1, style)).Q[0, 1] == approx(expected)


@pytest.mark.parametrize("flag", [b' fullCalcOnLoad="1"', b""])
def test_a_stored_zero_counts_only_if_the_workbook_was_calculated(tmp_path, flag):
    with (
        zipfile.ZipFile(workbook(tmp_path / "a.xlsx", "rate", "=C3-C3")) as source,
        zipfile.ZipFile(tmp_path / "b.xlsx", "w") as copy,
    ):
        for name in source.namelist():
            part = re.sub(rb"<v ?/>|<v></v>", b"<v>0</v>", source.read(name))
            copy.writestr(name, part.replace(b' fullCalcOnLoad="1"', flag))
    if flag:
        with pytest.raises(mrp.InputError, match="row 2: a formula was never calculated"):
            mrp.read_chain(tmp_path / "b.xlsx")
    else:
        assert mrp.read_chain(tmp_path / "b.xlsx").stationary()["a"] == 1


def test_a_blank_rate_gets_a_notice(tmp_path):
    with pytest.warns(mrp.MrpWarning, match="rate is blank on line 3"):
        assert read(tmp_path, "from,to,rate\na,b,1\nb,a,\n").stationary()["b"] == 1
