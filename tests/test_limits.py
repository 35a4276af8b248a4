"""Input past a limit is refused before anything of its size is made, and a large design costs what is asked of it."""

import io
import itertools
import tracemalloc
import zipfile

import openpyxl
import pytest
from scipy import stats

import fbmco as fb
from fbmco.space import LatinHypercube, RandomDesign, Sobol
from fbmco.strategies import CrossEntropy
from fbmco.tables import workbook
from fbmco.tables.single_column import read_column
from tests.problems import SQUARE, bowl


@pytest.mark.parametrize(
    ("attempt", "limit"),
    [
        (lambda: fb.minimize(bowl, SQUARE, 12, strategy="immediate").q.sample(10**9), "1,000,000"),
        (lambda: fb.Categorical(range(10**9)), "2,000,000"),
        (lambda: fb.Categorical(itertools.count()), "2,000,000"),
        (lambda: fb.BOLoop([(0, 1)] * 2001), "2,000"),
        (lambda: fb.BOLoop(SQUARE).ask_batch(10**9), "100,000"),
        (lambda: fb.BOLoop(SQUARE, design=LatinHypercube(10**9)).ask(), "10,000,000"),
        (lambda: fb.integrate(abs, stats.norm(), 10**9), "10,000,000"),
        (lambda: CrossEntropy(population=10**9), "1,000,000"),
    ],
)
def test_the_refusal_names_the_limit(attempt, limit):
    with pytest.raises(ValueError, match=f"limit of {limit}\\."):
        attempt()


@pytest.mark.parametrize("design", [Sobol(10**9), RandomDesign(10**9), LatinHypercube(30_000)], ids=repr)
def test_a_large_design_takes_little_memory(design):
    loop = fb.BOLoop(SQUARE, design=design)
    loop.ask()
    tracemalloc.start()
    try:
        assert [trial.origin for trial in loop.ask_batch(3)] == ["design"] * 3
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("design", [Sobol, RandomDesign])
def test_a_sequence_starts_the_same_at_every_size(design):
    short, long = (fb.BOLoop(SQUARE, seed=0, design=design(size)).ask_batch(5) for size in (5, 100))
    assert short == long


def test_a_long_column_to_match_is_refused(tmp_path):
    (tmp_path / "t.csv").write_text("t,y\n" + "1,2\n" * 30_000 + 'a "stray" "quote')
    with pytest.raises(ValueError, match="limit of 10,000 values"):
        read_column(tmp_path / "t.csv", "y")


def test_formatted_empty_rows_are_not_read_and_too_many_are_not_added_to(tmp_path, monkeypatch):
    book, path = openpyxl.Workbook(), tmp_path / "t.xlsx"
    for row in (["a", "b", "value"], [0.1, 0.2, 3], [0.3, 0.4, 5]):
        book.active.append(row)
    book.save(plain := io.BytesIO())
    empty = "".join(f'<row r="{row}"><c r="A{row}" s="0"/></row>' for row in range(4, 20_000))
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(path, "w") as target:
        for name in source.namelist():  # the last row would be an error, if it were read
            target.writestr(
                name, source.read(name).replace(b"</sheetData>", f'{empty}<row r="x"/></sheetData>'.encode())
            )
    loop, content = fb.BOLoop(SQUARE), path.read_bytes()
    assert loop.import_table(path).added == 2
    monkeypatch.setattr(workbook, "_MAX_FORMATTED", 30_000)
    with pytest.raises(ValueError, match="formatted but empty"):
        loop.export_table(path)
    assert path.read_bytes() == content
