"""Tables in random dialects, written by the `csv` module and by hand."""

import csv
import io
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from sparsecode.io.files import FileError
from sparsecode.io.signals import Options, read_signals, write_signals

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

LABELS = ["rest", "eyes open", 'said "go"', "left; then, right", "größer", "two\nlines"]


@dataclass
class Sheet:
    values: np.ndarray
    content: bytes


@st.composite
def sheets(draw):
    def one(*options):
        return draw(st.sampled_from(options))

    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    delimiter = one(",", ";", "\t", "|", " ")
    decimal = "." if delimiter == "," else one(".", ",")
    form, gap = one("%r", "%.2f", "%.5e", "%+.4E"), one("NaN", "NA", "#DIV/0!", "#N/A", "")
    shape = one(3, 4, 30, 300), one(1, 2, 5)
    numbers = (rng.standard_normal(shape) * one(1, 1e4)).tolist()
    values = np.array([[float(form % each) for each in row] for row in numbers])
    values[0, : one(0, 1, shape[1] - 1)] = values[2:][rng.random(shape)[2:] < one(0, 0.1)] = np.nan
    header = [f"U{j} [µV]" for j in range(shape[1])]
    rows = [
        [gap if np.isnan(each) else (form % each).replace(".", decimal) for each in row]
        for row in values.tolist()
    ]
    rows = [row if any(row) else ["NaN", *row[1:]] for row in rows]  # Else it is a blank row.
    titled = one(True, False)
    if titled and one(True, False):
        header, rows = ["time", *header], [[str(i), *row] for i, row in enumerate(rows)]
    if one(True, False):
        header, rows = [*header, "note"], [[*row, str(rng.choice(LABELS))] for row in rows]
    if not titled and np.isnan(values[0]).all():
        titled = True  # A first line without any number could be anything.
    text, line_end = io.StringIO(), one("\n", "\r\n", "\r")
    text.write(one("", "# run 7, 1000 Hz\n", "Bench log\n\n") * titled)
    spaced_gaps = delimiter == " " and not gap
    quoting = csv.QUOTE_ALL if spaced_gaps else one(csv.QUOTE_MINIMAL, csv.QUOTE_ALL)
    writer = csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator="\n")
    writer.writerows([header] * titled + rows)
    content = text.getvalue()[: one(None, -1)].replace("\n", line_end)
    return Sheet(values, content.encode(one("utf-8", "utf-8-sig", "utf-16", "cp1252")))


def read(path, **options):
    return read_signals(path, Options(**options))


def read_or_ask(path):
    """As a matrix, since a first column may rise by chance. 1,5 may be two numbers."""
    try:
        return read_signals(path, Options(), matrix=True)
    except FileError as error:
        assert "--decimal ," in str(error)
        return read_signals(path, Options(decimal=","), matrix=True)


@settings(max_examples=300)
@given(sheet=sheets())
def test_a_table_in_any_dialect_reads_and_writes_the_same(sheet, tmp_path):
    (source := tmp_path / "in.txt").write_bytes(sheet.content)
    signals = read_or_ask(source)
    assert_array_equal(signals.values, sheet.values)

    write_signals(target := tmp_path / "out.txt", signals.values, signals)
    assert target.read_bytes().startswith(sheet.content)
    write_signals(target, signals.values / 3, signals)
    assert_array_equal(read_or_ask(target).values, sheet.values / 3)


@settings(max_examples=300)
@given(sheet=sheets(), place=st.floats(0, 1), cut=st.integers(0, 30), junk=st.binary(max_size=4))
def test_a_damaged_table_is_read_or_refused_in_one_line(sheet, place, cut, junk, tmp_path):
    at = int(place * len(sheet.content))
    (path := tmp_path / "in.txt").write_bytes(sheet.content[:at] + junk + sheet.content[at + cut :])
    try:
        signals = read(path)
    except FileError as error:
        assert "\n" not in str(error)
        assert "not a readable table" not in str(error) or "codec" in str(error)
    else:
        write_signals(tmp_path / "out.txt", signals.values, signals)
        assert not np.isinf(signals.values).any()


def test_an_unknown_binary_file_is_called_that(rng, tmp_path):
    (path := tmp_path / "in.edf").write_bytes(rng.bytes(5000))
    with pytest.raises(FileError, match="is a binary file of a kind that sparsecode does not read"):
        read(path)


def test_markers_counters_labels_and_totals_pass_through(rng, tmp_path):
    pulses, states = np.arange(60) % 20 == 5, np.arange(60) // 25
    rows = [
        f"{i % 32},{v:.3f},{pulses[i]:d},{states[i]},{i % 7}\n"
        for i, v in enumerate(rng.random(60))
    ]
    (source := tmp_path / "in.csv").write_text(
        "".join(["a,v,b,c,label\n", *rows, "Total,31,3,,\n"])
    )
    with pytest.warns(UserWarning, match="took column [134] for (a counter|markers)"):
        signals = read_signals(source, Options())
    write_signals(target := tmp_path / "out.csv", 0 * signals.values, signals)

    before, after = (np.loadtxt(path, str, delimiter=",") for path in (source, target))
    before[1:-1, 1] = "0.0"
    assert_array_equal(after, before)
    assert_array_equal(read(source, columns="b").values[:, 0], pulses)


def doubled(content, tmp_path, suffix=".csv"):
    """The values that were read, and the file with twice those."""
    (source := tmp_path / "in.csv").write_bytes(content.encode())
    signals = read(source)
    write_signals(target := tmp_path / f"out{suffix}", 2 * signals.values, signals)
    return signals.values.ravel().tolist(), target.read_bytes().decode()


@settings(max_examples=200)
@given(
    notes=st.lists(st.text('ab ,"\n\r#%', max_size=8).map("n{}".format), min_size=3, max_size=6),
    note_first=st.booleans(),
)
def test_any_text_in_a_cell_comes_back_as_it_was(notes, note_first, tmp_path):
    def table(factor):
        rows = [
            ["v", "note"],
            *([repr(factor * (i + 0.25)), f"{note}."] for i, note in enumerate(notes)),
        ]
        csv.writer(text := io.StringIO()).writerows(row[:: 1 - 2 * note_first] for row in rows)
        return text.getvalue()

    assert doubled(table(1), tmp_path)[1] == table(2)


@pytest.mark.parametrize(
    ("notes", "line"),
    [
        (["ok", '"pump restarted', "ok", "ok"], 3),
        (["ok", "ok", '"pump', "ok", '5" pipe'], 4),
        (["ok", '"pump', "ok", 'length 5"'], 3),
        (["ok", '"', '"', "ok"], 3),
    ],
)
def test_a_stray_quote_does_not_swallow_rows(notes, line, tmp_path):
    rows = "".join(f"{i},{i * 7 % 5}.5,{note}\n" for i, note in enumerate(notes))
    with pytest.raises(FileError, match=f"line {line} opens a quote"):
        doubled(f"time,v,note\n{rows}", tmp_path)


@pytest.mark.parametrize(
    "labels", [["#f00", "#0a0", "#00f"], ["red", "#0a0", '"#00f"'], ["%RH", "T", '5" pipe']]
)
def test_a_label_that_begins_like_a_comment_is_a_row(labels, tmp_path):
    rows = "".join(
        f"{label},{value}\n" for label, value in zip(labels, [2.5, 1.5, 4.5], strict=True)
    )
    values, written = doubled(f"# colours, 3\nname,v\n{rows}# old,9.5\n", tmp_path)

    assert values == [2.5, 1.5, 4.5]
    assert written.endswith(",9.0\n# old,9.5\n")


def test_text_stays_text(tmp_path):
    def table(*values):
        cells = zip(['"007"', '"12"', "NA"], ["02134", "10001", "00501"], values, strict=True)
        return '"id","zip","v"\n' + "".join(",".join(row) + "\n" for row in cells)

    assert doubled(table("2.5", "1.5", "4.5"), tmp_path)[1] == table("5.0", "3.0", "9.0")


@pytest.mark.parametrize("suffix", [".csv", ".tsv"])
def test_no_formula_hides_behind_a_comments_mark(suffix, tmp_path):
    content = '#,=1+1,v\n1,2.5,1.5\n# see,=A1,"@B2"\t=C3, -3 dB\n2,1.5,2.5\n3,4.5,0.5\n'
    written = doubled(content, tmp_path, suffix)[1]
    rows = csv.reader(io.StringIO(written), delimiter="," if suffix == ".csv" else "\t")

    assert not [cell for row in rows for cell in row if cell.startswith(("=", "@"))]
    assert ", -3 dB" in written
