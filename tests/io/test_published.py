"""Matrices in the layouts in which they are published."""

import re
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pytest import approx
from scipy import sparse, stats

import mrp
from mrp.cli import main
from mrp.io import bulk
from tests.io.test_files import read

P = [[0.5, 0.3, 0.2], [0.1, 0.6, 0.3], [0.4, 0.4, 0.2]]
NAMES = ["Well", "Not well", "Hospital"]


def table(rows=NAMES, columns=NAMES, values=P, corner=""):
    lines = [[corner, *columns], *([name, *map(str, row)] for name, row in zip(rows, values, strict=True))]
    return "".join(",".join(line) + "\n" for line in lines)


def edges(heading, names=NAMES, mark=",", scale=1):
    return heading + "".join(
        f"{names[i]}{mark}{names[j]}{mark}{P[i][j] * scale:g}\n" for i, j in np.ndindex(3, 3)
    )


def noticed(tmp_path, *content, **options):
    with warnings.catch_warnings(record=True, action="always") as notices:
        return read(tmp_path, *content, **options), " ".join(str(notice.message) for notice in notices)


@pytest.mark.parametrize(
    ("text", "labels", "notice"),
    [
        (table([f"From {n}" for n in NAMES], [f"to_{n}" for n in NAMES]), NAMES, ""),
        (table(columns=["W", "NW", "Hosp."]), NAMES, "'NW' for 'Not well'"),
        (table(rows=["Well", "Not well", "H"]), NAMES, "'H' for 'Hospital'"),
        (table(columns=["Well", "Not.well", "Hospital"]), NAMES, ""),
        (table("123", ["V1", "V2", "V3"]), list("123"), ""),
        (table("012", ["X0", "X1", "X2"]), list("012"), ""),
        (table("123"), NAMES, "same order"),
        (table(columns=["V1", "V2", "V3"]), NAMES, "same order"),
        (table(values=(100 * np.array(P)).astype(int)), NAMES, "percentages"),
        (table(columns=[*NAMES, "Total"], values=[[*row, 1] for row in P]), NAMES, "holds totals"),
        (edges("Source,Target,Weight\n"), NAMES, "as probabilities"),
        (edges("state,next_state,p\n"), NAMES, "as probabilities"),
        (edges("von,nach,Anteil\n"), NAMES, "as probabilities"),
        (edges("from_state,to_state,count\n", scale=70), NAMES, ""),
        (edges(""), NAMES, "as probabilities"),
        (edges("", "123", " "), list("123"), "as probabilities"),
        (edges("3 9\n", "012", " "), [0, 1, 2], "as probabilities"),
        ("  0.5\t 0.3  0.2\n 0.1 0.6\t0.3 \n0.4   0.4 0.2\n", [0, 1, 2], ""),
        ("0,5 0,3 0,2\n0,1 0,6 0,3\n0,4 0,4 0,2\n", [0, 1, 2], ""),
        (
            "%%MatrixMarket matrix array real general\n3 3\n" + "".join(f"+{x}\n" for x in np.ravel(P, "F")),
            [0, 1, 2],
            "",
        ),
    ],
)
def test_a_layout_gives_the_clean_result_under_any_name(tmp_path, text, labels, notice):
    chain, said = noticed(tmp_path, text, "chain.dat")
    assert chain.P.toarray() == approx(np.array(P)) and chain.states.tolist() == labels
    assert notice in said and bool(said) == bool(notice)
    assert main(["solve", str(tmp_path / "chain.dat")]) == 0


def test_a_state_may_lack_a_row_or_a_column(tmp_path):
    chain, said = noticed(tmp_path, ",Ad,Sale,Lost\nStart,0.5,0,0.5\nAd,0.2,0.2,0.6\n")
    assert chain.hitting_probabilities("Sale")["Start"] == approx(1 / 8)
    assert "'Sale', 'Lost'" in said and "'Start'" in said
    generator, _ = noticed(tmp_path, ",A,B,D\nA,-2,2,0\nB,0,-4,4\n")
    assert generator.mean_first_passage("D")["A"] == approx(0.75)
    listed, _ = noticed(tmp_path, "from,to,probability\nAd,Ad,0.75\nAd,Sale,0.25\n")
    assert listed.mean_first_passage("Sale")["Ad"] == approx(4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table(rows=["Well", "Not well", "Hospitl"]), "'Hospitl'.*'Hospital'"),
        (table(rows=["Wel", "Not well", "Hospital"], columns=NAMES[::-1]), "'Wel'.*'Well'"),
        (table(rows=["Well", "ILL", "Hospital"]), "'ILL'.*'Not well'"),
        (edges("from,to,probability\n").replace(",Hospital", ",Hosptal", 1), "'Hosptal'.*'Hospital'"),
        (table(values=[[5, 3, 2], [1, 6, 3], [8, 8, 4]]), "--kind counts"),
        (edges("source,target,weight\n", scale=3), "--kind rate"),
        ("One year\n" + table() + "\nFive years\n" + table(), "'One year', 'Five years'.*--table"),
        ("id,day,state\n" + "7,2025-01-02,up\n" * 9, "mrp fit"),
        (edges("3 10\n", "012", " "), "promises 10"),
        (b"\xd0\xcf\x11\xe0 old", "Save it as .xlsx"),
    ],
)
def test_what_is_ambiguous_is_named(tmp_path, text, message):
    with pytest.raises(mrp.InputError, match=message):
        noticed(tmp_path, text)


def test_counts_and_complements(tmp_path):
    counts = table(values=[[5, 3, 2], [1, 6, 3], [8, 8, 4]])
    assert read(tmp_path, counts, kind="counts").P.toarray() == approx(np.array(P))
    chain, said = noticed(tmp_path, f"{1 - 0.9 - 0.1},0.9,0.1\n1,0,0\n1,0,0\n")
    assert chain.P[0, 0] == 0 and "rounding" in said
    assert read(tmp_path, "-1e-17,1e-17\n3e-17,-3e-17\n").stationary()[0] == approx(0.75)


def test_the_user_chooses_among_tables_and_sheets(tmp_path):
    text = "One year\n" + table(values=np.eye(3)) + "\nFive years\n" + table()
    for choice in ("five YEARS", 2, "2"):
        assert read(tmp_path, text, table=choice).P.toarray() == approx(np.array(P))
    book = openpyxl.Workbook()
    for sheet, stay in ((book.active, 0.5), (book.create_sheet("Late"), 0.25)):
        sheet.append([stay, 1 - stay])
        sheet.append([1, '=""'])
    book.save(tmp_path / "a.xlsx")
    with zipfile.ZipFile(tmp_path / "a.xlsx") as source, zipfile.ZipFile(tmp_path / "b", "w") as copy:
        for name in source.namelist():  # as a spreadsheet saves a result that is empty text
            copy.writestr(name, re.sub(rb'<c r="B2"[^>]*>', b'<c r="B2" t="str">', source.read(name)))
    with pytest.raises(mrp.InputError, match="'Sheet', 'Late'"):
        mrp.read_chain(tmp_path / "b")
    assert mrp.read_chain(tmp_path / "b", table="Late").P.toarray().tolist() == [[0.25, 0.75], [1, 0]]


def test_explicit_files_give_values_labels_and_the_start(tmp_path):
    (tmp_path / "q.sta").write_text("(n,on)\n0:(0,true)\n1:(1,true)\n2:(1,false)\n")
    (tmp_path / "q.lab").write_text('0="init" 1="down"\n1: 0\n2: 1\n')
    chain = read(tmp_path, "3 3\n0 1 2\n1 2 4 fail\n2 0 4\n", "q.tra")
    assert chain.stationary()[0, True] == approx(0.5)
    assert chain.first_passage("down").mean == approx(0.25)
    with pytest.raises(mrp.InputError, match="MDP"):
        read(tmp_path, "2 2 2\n0 0 1 1\n1 0 0 1\n", "m.tra")


def test_matrix_market_keeps_its_lines_short(tmp_path):
    names = [f"état {' ' * (k % 5)}{k}" for k in range(500)]
    mrp.MarkovChain(sparse.eye_array(500).todok(), names).write(tmp_path / "a.mtx")
    assert max(map(len, (tmp_path / "a.mtx").read_bytes().splitlines())) <= 1024
    assert mrp.read_chain(tmp_path / "a.mtx").states.tolist() == names


@pytest.mark.parametrize(
    "layout", ["labelled", "numbered", "bare", "heading", "semicolons", "edges", "untidy"]
)
def test_a_large_file_reads_as_a_small_one_does(tmp_path, monkeypatch, layout):
    values = np.random.default_rng(1).dirichlet(np.full(30, 0.1), 30)
    names = list(map(str, range(30))) if layout == "numbered" else ["NA", *(f"é{k}" for k in range(29))]
    frame = pd.DataFrame(values, names, names)
    listed = frame.stack().rename_axis(["from", "to"]).rename("probability").to_csv()
    text = {
        "bare": frame.to_csv(header=False, index=False),
        "heading": frame.to_csv(index=False),
        "semicolons": "A title\r\n\r\n" + frame.to_csv(sep=";", decimal=",", lineterminator="\r\n"),
        "edges": listed,
        "untidy": listed.replace("é28,é27,", "é28 ,é27,"),
    }.get(layout, frame.to_csv())
    monkeypatch.setattr(bulk, "_OPENING", 5000)
    chain = read(tmp_path, text)
    assert (bulk.read_bulk(tmp_path / "chain.csv", None) is None) == (layout == "untidy")
    assert np.array_equal(chain.P.toarray(), values)
    assert chain.states.tolist() == (list(range(30)) if layout == "bare" else names)


def test_objects_of_other_libraries():
    frame = pd.DataFrame({"rate": [1, 3], "Target": ["b", "a"], "Source": ["a", "b"]})
    assert mrp.ContinuousChain.from_edges(frame).stationary()["a"] == approx(0.75)
    assert mrp.MarkovChain(np.eye(2), np.array([[0, 1], [2, 3]])).states.tolist() == [(0, 1), (2, 3)]
    assert mrp.law(stats.Uniform(a=1, b=3)).lst(1) == approx((np.exp(-1) - np.exp(-3)) / 2)
    assert mrp.law(stats.expon).moment(2) == approx(2)
    assert mrp.law(stats.rv_discrete(values=([1, 3], [0.5, 0.5]))).cdf(2) == 0.5
    assert mrp.law(stats.uniform(-1e-16, 2)).lst(1) == approx((1 - np.exp(-2)) / 2)
    for wrong in (stats.gamma, stats.Normal(), stats.uniform(-1e-3, 2)):
        with pytest.raises(mrp.InputError):
            mrp.law(wrong)
