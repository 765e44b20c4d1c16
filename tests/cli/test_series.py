"""Tables of signals: their steps, their trends and their times."""

from datetime import datetime, timedelta
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import wavfile

import sparsecode as sc
from sparsecode.cli import run
from sparsecode.io.clock import read_clock
from sparsecode.io.signals import Options, read_signals
from tests.noise.samples import gain, hum, voice

RNG = np.random.default_rng(0)
TIMES = np.cumsum(RNG.choice([1, 1, 1, 1, 2, 5, 16], 500))
SMOOTH, NOISE = 10 * np.sin(TIMES / 60), RNG.normal(size=500)
STEPS = np.repeat([1.0, 4, 2], [100, 250, 150])


def write(name, header, *columns):
    rows = (",".join(map(str, row)) for row in zip(*columns, strict=True))
    Path(name).write_text("\n".join([header, *rows] if header else rows) + "\n")


def column(name, number=1):
    return np.loadtxt(name, delimiter=",", skiprows=1, usecols=number)


def test_without_lam_the_steps_are_printed_written_and_drawn(command, capsys):

    y = STEPS + 0.2 * NOISE
    write("log.csv", "year,=flow", 1500 + np.arange(500), y)
    runs = sc.find_steps(y)

    assert run(["tv", "log.csv", "levels.csv"]) == 0
    assert_allclose(np.loadtxt(capsys.readouterr().out.splitlines()[:-1]), runs)
    assert_allclose(sc.plateaus(column("levels.csv")), runs)

    command("tv log.csv levels.csv --steps steps.csv --figure steps.png")
    assert Path("steps.csv").read_text().splitlines()[:2] == [
        "start,stop,level,from,to,signal",
        f"0,100,{runs[0][2]:.10g},1500,1599,'=flow",
    ]
    red, green, _ = np.moveaxis(iio.imread("steps.png")[..., :3].astype(int), 2, 0)
    assert np.mean((red > green + 100).any(0)) > 0.7


@pytest.mark.parametrize("flags", ["", "--lam 20"])
def test_joint_columns_share_their_steps(flags, command):
    write("log.csv", "a,b", STEPS + 0.2 * NOISE, 0.02 * STEPS + 0.2 * NOISE[::-1])
    command(f"tv log.csv out.csv --joint {flags}")
    first, second = (np.diff(column("out.csv", j)) != 0 for j in (0, 1))

    assert first[[99, 349]].all()
    assert_array_equal(first, second)


def test_a_trend_uses_the_times_and_chooses_its_lam(command, capsys):
    y = SMOOTH + 0.3 * NOISE
    write("log.csv", "time,level", TIMES / 100, y)

    command("tv log.csv out.csv --order 2 --fidelity l1 --lam 3")
    expected = sc.TV1D(3, order=2, fidelity="l1").solve(y, times=TIMES).x
    assert_allclose(column("out.csv"), expected, atol=1e-3)

    assert run(["tv", "log.csv", "out.csv", "--order", "3"]) == 0
    assert "cross-validation chose --lam" in capsys.readouterr().out
    assert gain(y, column("out.csv"), SMOOTH) > 6


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--order 2 --plateaus", "need --order 1"),
        ("--steps log.csv", "must differ"),
        ("--steps out.csv", "must differ"),
        ("--steps steps.png", ".csv"),
    ],
)
def test_what_cannot_be_done_is_refused_first(flags, message, command):
    write("log.csv", "a", STEPS)
    assert message in command(f"tv log.csv out.csv {flags}", 2 if "order" in flags else 1)
    assert [path.name for path in Path().glob("*.*")] == ["log.csv"]


@pytest.mark.parametrize("flags", ["", "--sigma 0.05", "--despike"])
@pytest.mark.parametrize("clean", [SMOOTH, STEPS], ids=["smooth", "steps"])
def test_denoise_uses_uneven_times(clean, flags, command):
    noisy = clean + 0.05 * NOISE
    noisy[40:44] = np.nan
    write("log.csv", "time,level", TIMES, noisy)

    command(f"denoise log.csv out.csv {flags}")

    assert gain(noisy, column("out.csv"), clean) > 6
    assert_array_equal(column("out.csv", 0), TIMES)


@pytest.mark.parametrize("line", ["denoise log.csv out.csv", "tv log.csv out.csv --order 2"])
def test_a_column_without_noise_has_its_gaps_filled(line, command):
    gappy = np.where(np.arange(500) % 50 == 7, "", "2.5")
    write("log.csv", "time,level,steady", TIMES, SMOOTH + NOISE, gappy)
    command(line)
    assert_allclose(column("out.csv", 2), 2.5)


def test_inpaint_uses_uneven_times(command):
    write("log.csv", "time,level", TIMES, np.where(np.arange(500) % 7 == 3, np.nan, SMOOTH))
    command("inpaint log.csv - out.csv")
    assert_allclose(column("out.csv"), SMOOTH, atol=0.1)


def dated(form, unit=timedelta(minutes=1)):
    return [(datetime(2020, 2, 28, 20) + t * unit).strftime(form) for t in TIMES.tolist()]


CLOCKS = {
    "no header": ("", [TIMES / 8]),
    "falling": ("t,y", [-TIMES]),
    "ISO": ("when,y", [dated("%Y-%m-%dT%H:%M:%SZ")]),
    "day first": ("Datum,y", [dated("%d.%m.%Y %H:%M")]),
    "month first": ("date,y", [dated("%m/%d/%Y", timedelta(days=1))]),
    "named month": ("when,y", [dated("%d %b %Y %H:%M")]),
    "in words": ("date,y", [dated('"%B %d, %Y"', timedelta(days=1))]),
    "past midnight": ("time,y", [dated("%H:%M:%S")]),
    "two columns": ("date,time,y", [dated("%Y-%m-%d"), dated("%H:%M")]),
    "beside an index": ("index,time,y", [np.arange(500), TIMES]),
}


def clock_of(header, *columns):
    write("log.csv", header, *columns, NOISE[: len(columns[0])])
    signals = read_signals("log.csv", Options())
    return read_clock(signals.table, signals.columns)


@pytest.mark.filterwarnings("ignore:.*took column 1 for time")
@pytest.mark.parametrize("name", CLOCKS)
def test_times_are_read_in_every_form(name, command):
    header, columns = CLOCKS[name]
    assert_allclose(clock_of(header, *columns).uneven_times, TIMES - TIMES[0])


@pytest.mark.parametrize(
    "times", [np.arange(500) / 7, (np.arange(500) / 360).round(3), np.arange(500) // 10]
)
def test_a_clock_with_few_digits_is_even(times, command):
    assert clock_of("time,y", times).uneven_times is None


def test_an_empty_time_is_in_line_with_its_neighbours(command):
    assert_allclose(clock_of("time,y", ["", 1, 2, "", 4, 9]).uneven_times, [0, 1, 2, 3, 4, 9])


def test_rows_that_share_a_time_are_spread_out(command):
    assert_allclose(clock_of("time,y", [0, 0, 2, 4, 4, 20]).uneven_times, [0, 1, 2, 4, 5, 20])


def test_times_out_of_order_are_said_to_be_ignored(command):
    write("log.csv", "time,y", RNG.permutation(TIMES), NOISE)
    assert "count as evenly spaced" in command("denoise log.csv out.csv")


def test_hum_goes_by_a_sample_of_the_room(command, rng):
    clean, noise = 4000 * voice(24_000), 900 * hum(rng, 36_000, 0.031)
    noisy = (clean + noise[:24_000]).round()
    wavfile.write("talk.wav", 8000, noisy.astype("i2"))
    wavfile.write("room.wav", 8000, noise[24_000:].round().astype("i2"))

    command("denoise talk.wav out.wav --noise-from room.wav")

    assert gain(noisy, wavfile.read("out.wav")[1], clean) > 20
