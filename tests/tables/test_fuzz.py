"""Seeded fuzzing of the parsers: anything but an error of our own is a bug. FBMCO_FUZZ multiplies the seeds."""

import contextlib
import io
import os
import random
import re
import tomllib
import unicodedata
import warnings
import zipfile

import pandas as pd
import pytest

import fbmco as fb
from fbmco.errors import InvalidValue
from fbmco.study import read_candidates, read_descriptors, read_space, space_as_toml
from fbmco.tables.cells import NumberReader
from tests.problems import MIXED

pytestmark = pytest.mark.parametrize("seed", range(4 * int(os.environ.get("FBMCO_FUZZ", 1))))
PIECES = [
    *"0123456789,.;\t\"'%-+e=[]{}#/ \n\r\x00°²µ−≥日\ufeff\uffff",
    *("1e999", "1e-999", "nan", "inf", "9" * 30, "true", "n/a", "Average", "2026-01-02", "failed", "value", "state"),
]
TABLE = 'No.,heat,flour,runs,value,note\n1,180.5,rye,2,-0.25,\n2,200,spelt,3,7,"a, b"\n3,20,rye,9,1e3,\n4,75,oat,1,2,\n'
ROWS = [(180.5, "rye", 2, -0.25), (200, "spelt", 3, 7), (20, "rye", 9, 1000), (75, "oat", 1, 2)]
LAB = {"heat": fb.Real(20, 200), "runs": fb.Integer(1, 9), "flour": fb.Categorical(["rye", "spelt", "oat"])}


def mutated(text, rng):
    for _ in range(rng.randint(1, 4)):
        start = rng.randrange(len(text) + 1)
        text = text[:start] + rng.choice([*PIECES, "", text[start : start + 20]]) + text[start + rng.randrange(6) :]
    return text


def test_a_number_reads_back_however_it_is_written(seed):
    rng = random.Random(seed)
    for _ in range(300):
        number = round(rng.uniform(-1, 1) * 10 ** rng.randint(0, 8), digits := rng.randint(0, 5))
        mark, group = rng.choice([(".", ","), (".", ""), (",", "."), (",", "\xa0"), (".", "'")])
        text = f"{number:,.{digits}f}".translate({ord(","): group, ord("."): mark}) + rng.choice(["", "%", " °C"])
        assert NumberReader.of([text], ".", mark)(text) == number
        with contextlib.suppress(InvalidValue):  # where it is ambiguous
            assert NumberReader.of([text], mark, None)(text) == number


def test_a_cell_is_refused_or_read_with_its_own_digits(seed):
    rng, read = random.Random(seed), 0
    for _ in range(2000):
        text = "".join(rng.choices(PIECES[:26], k=rng.randint(1, 6)))
        with contextlib.suppress(InvalidValue):
            digits = "".join(map(str, NumberReader.of([text], ".", None).exact(text).as_tuple().digits))
            assert digits.strip("0") in re.sub(r"\D", "", text)
            read += 1
    assert read > 100


def rows_of(loop):
    return [(trial.params["heat"], trial.params["flour"], trial.params["runs"], trial.value) for trial in loop.trials]


def check_is_in(rows, text):
    """Every number that was read has its digits somewhere in the text."""
    digits = re.sub(r"\D", "", unicodedata.normalize("NFKC", text))
    for number in (cell for row in rows for cell in row if isinstance(cell, int | float)):
        own = re.sub(r"\D", "", repr(float(number)).partition("e")[0]).strip("0")
        assert own[:14] in digits or "9" * 14 in digits  # a float rounds such a run up


@pytest.mark.filterwarnings("ignore:.*(was skipped|was written)")
def test_a_damaged_table_is_read_or_refused_whole(seed, tmp_path):
    rng = random.Random(seed)
    path, header_and_lines, outcomes = tmp_path / "t.csv", TABLE.splitlines(), set()
    for _ in range(40):
        lines, place = list(header_and_lines), rng.randrange(5)
        lines[place] = mutated(lines[place], rng)
        path.write_bytes("\n".join(lines).encode(rng.choice(["utf-8", "utf-16"])))
        loop = fb.BOLoop(LAB)
        try:
            report = loop.import_table(path, skip_odd_rows=rng.random() < 0.5)
        except InvalidValue:
            assert loop.trials == []
            outcomes.add("refused")
        else:
            outcomes.add("read")
            intact = [row for number, row in enumerate(ROWS, 1) if number != place]
            if lines[0].count(",") == TABLE.partition("\n")[0].count(","):  # or the headings are over other columns
                assert [row for row in rows_of(loop) if row in intact] == intact
            assert len(loop.trials) == report.added <= len(ROWS)
            check_is_in([row for row in rows_of(loop) if row not in intact], lines[place])
        with contextlib.suppress(InvalidValue):
            loop.export_table(path)
            assert loop.import_table(path, skip_odd_rows=True).added == 0
        for read in (fb.from_table, read_candidates, lambda path: read_descriptors(path, "flour")):
            with contextlib.suppress(fb.FbmcoError):
                read(path)
    assert outcomes == {"read", "refused"}


def test_a_damaged_workbook_is_read_or_refused_whole(seed, tmp_path):
    rng, path, read = random.Random(seed), tmp_path / "t.xlsx", 0
    pd.read_csv(io.StringIO(TABLE)).to_excel(valid := io.BytesIO(), index=False)
    for _ in range(20):
        with zipfile.ZipFile(valid) as source, zipfile.ZipFile(path, "w") as target:
            damaged = rng.choice([*source.namelist(), *["xl/worksheets/sheet1.xml"] * 9])
            for name in source.namelist():
                text = source.read(name).decode()
                if name == damaged:  # mostly between the tags, or the XML parser would be all that is tested
                    word = r'(?<=[>"])[\w.\-]+(?=[<"])'
                    text = re.sub(word, lambda m: mutated(m[0], rng) if rng.random() < 0.02 else m[0], text)
                target.writestr(name, text)
        loop = fb.BOLoop(LAB)
        try:
            loop.import_table(path)
        except InvalidValue:
            assert loop.trials == []
            continue
        read += 1
        with warnings.catch_warnings(action="ignore"):
            sheet = pd.read_excel(path, dtype=object).dropna(how="all")
        cells = [tuple(row) for row in sheet.iloc[:, 1:5].itertuples(index=False)]
        intact = [row for row in cells if row in ROWS]
        assert [row for row in rows_of(loop) if row in intact] == intact
        check_is_in([row for row in rows_of(loop) if row not in intact], str([r for r in cells if r not in intact]))
    assert read


def test_a_damaged_space_file_is_refused_or_written_back_the_same(seed, tmp_path):
    rng = random.Random(seed)
    solvent = fb.Categorical(["a", "b"], descriptors={"a": [1, None], "b": [2, 3]})
    valid = space_as_toml(fb.Space(MIXED | {"a solvent": solvent}, [fb.Linear({"rate": 1, "depth": 2}, upper=9)]))
    values = ["0", "-1", "1e400", "nan", "true", '"x"', "[]", "[[1]]", "{}", "{ a = 1 }", "2026-01-02", "9" * 400]
    path, read = tmp_path / "space.toml", 0
    for _ in range(100):
        swapped = re.sub(r"(?<== ).*", lambda m: rng.choice(values) if rng.random() < 0.05 else m[0], valid)
        path.write_text(rng.choice([swapped, mutated(valid, rng)]), encoding="utf-8")
        try:
            space = read_space(path)
            said = tomllib.loads(path.read_text(encoding="utf-8-sig"))
            path.write_text(space_as_toml(space), encoding="utf-8")
        except fb.FbmcoError:
            continue
        read += 1
        assert list(space.names) == [name for name in said if name != "constraints"]
        for name, dimension in space.dimensions.items():
            assert all(getattr(dimension, end) == said[name][end] for end in ("low", "high") if end in said[name])
        assert space_as_toml(read_space(path)) == space_as_toml(space)
    assert read
