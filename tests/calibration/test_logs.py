"""Logs in the forms that people keep them in, and the noise file in every command."""

import itertools
import tomllib
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jax_utmost as ju
from jax_utmost.files.logs import cells
from jax_utmost.files.logs.entries import LogOptions
from jax_utmost.files.logs.read import read_log
from tests import oracles
from tests.calibration.logs import SENSORS, readings, walk

NAMES = ["01", "1", "A2", "1e3", 'say "$x$"', "Küche"]
WALK, TIMES = walk(300).round(4), 100 + np.arange(300) / 2
LOG = readings("toa", WALK, correlation=0.4 * np.eye(6) + 0.6).round(4)
LOG[5::9, 2] = np.nan
WIDE = pd.DataFrame(np.c_[TIMES, WALK, LOG], columns=["time", "x", "y", *NAMES])
LONG = WIDE.melt(["time", "x", "y"], var_name="anchor", value_name="range").dropna()
LONG = LONG.sort_values("time", kind="stable")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"id": NAMES, "x": SENSORS[:, 0], "y": SENSORS[:, 1]}).to_csv("s.csv", index=False)


def read(frame, written=None, kind="toa", where=None, **options):
    frame.to_csv("log.csv", index=False, **written or {})
    return read_log(
        [Path("log.csv")], ju.read_layout("s.csv"), LogOptions(kind, where or {}, **options)
    )


def read_several(frames):
    for name, frame in frames.items():
        frame.to_csv(name, index=False)
    return read_log([*map(Path, frames)], ju.read_layout("s.csv"), LogOptions("toa", {}))


FORMS = {
    "wide": lambda: read(WIDE),
    "long": lambda: read(LONG),
    "by sensor": lambda: read(LONG.sort_values(["anchor", "time"])),
    "no clock": lambda: read(LONG.drop(columns="time")),
    "German": lambda: read(LONG, {"sep": ";", "decimal": ",", "encoding": "utf-16"}),
    "no header": lambda: read(LONG, {"header": False}, columns="time=1,x=2,y=3,sensor=4,reading=5"),
    "a span": lambda: read(WIDE, {"header": False}, columns="x=2,y=3,reading=4:9"),
    "other names": lambda: read(
        LONG.set_axis(list("abcde"), axis=1), columns="time=a,x=b,y=c,sensor=d,reading=e"
    ),
    "prefixes": lambda: read(WIDE.rename(columns={x: f"range_{x}" for x in NAMES})),
    "named unit": lambda: read(
        LONG.assign(range=1e3 * LONG.range).rename(columns={"range": "range_mm"})
    ),
    "given unit": lambda: read(LONG.assign(range=100 * LONG.range), unit="cm"),
    "all in it": lambda: read(
        LONG.assign(**{x: 1e3 * LONG[x] for x in ("x", "y", "range")}), unit="mm"
    ),
    "a time": lambda: read(LONG.assign(range=LONG.range / 0.343), unit="ms", speed="air"),
    "a unit in the cells": lambda: read(
        LONG.assign(range=[f"{100 * x:.2f} cm" for x in LONG.range])
    ),
    "with strengths beside": lambda: read(LONG.assign(rssi=-60)),
    "with a heading beside": lambda: read(WIDE.assign(id=7, angle=0, azimuth=1)),
    "a given placeholder": lambda: read(WIDE.fillna(77), missing=[77]),
    "a file for each sensor": lambda: read_several(
        {f"{k}.csv": own for k, (_, own) in enumerate(LONG.groupby("anchor"))}
    ),
    "files named for their sensors": lambda: read_several(
        {f"{name}.csv": LONG[LONG.anchor == name].drop(columns="anchor") for name in NAMES[:4]}
        | {"rest.csv": LONG[LONG.anchor.isin(NAMES[4:])]}
    ),
    "two runs, each from zero": lambda: read_several(
        {"a.csv": LONG[LONG.time < 175], "b.csv": LONG[LONG.time >= 175].eval("time = time - 75")}
    ),
    "zero for none": lambda: read(WIDE.fillna(0)),
    "one tag of two": lambda: read(
        pd.concat([LONG.assign(tag=1), LONG.assign(tag=2, x=0)]), where={"tag": ["1"]}
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_a_log(form):
    found = FORMS[form]()
    np.testing.assert_allclose(found.positions, WALK)
    np.testing.assert_allclose(found.readings, LOG)


def test_several_tags_and_bursts_at_surveyed_points():
    found = read(pd.concat([LONG.assign(tag="a"), LONG.assign(tag="b", x=LONG.x + 1)]))
    np.testing.assert_allclose(found.positions[1::2] - found.positions[::2], [[1, 0]] * 300)
    bursts = LONG.assign(x=LONG.time // 50, y=0).sort_values(["x", "anchor"]).drop(columns="time")
    assert read(bursts).readings.shape == (300, 6)


def test_differences_without_their_reference():
    differences = WIDE.assign(**{x: WIDE[x] - WIDE["01"] for x in NAMES}).drop(columns="01")
    assert not read(differences, kind="tdoa").readings[:, 0].any()
    clocks = WIDE.assign(**{x: WIDE[x] + 30 * np.sin(TIMES) for x in NAMES}).drop(columns="01")
    assert np.isnan(read(clocks, kind="tdoa").readings[:, 0]).all()


@pytest.mark.parametrize("scheme", ["ring", "changing star", "every pair"])
@pytest.mark.parametrize("ends", [("from", "to"), ("idA", "idB"), ("reference", "anchor")])
def test_pairs_become_rounds(scheme, ends):
    arrivals = np.nan_to_num(LOG, nan=3)
    schemes = {
        "ring": lambda t: [(k, (k + 1) % 6) for k in range(6)],
        "changing star": lambda t: [(t % 6, k) for k in range(6) if k != t % 6],
        "every pair": lambda t: itertools.combinations(range(6), 2),
    }
    rows = [
        [TIMES[t] + k / 12 * (scheme == "ring"), *WALK[t], NAMES[a], NAMES[b], own[b] - own[a]]
        for t, own in enumerate(arrivals)
        for k, (a, b) in enumerate(schemes[scheme](t))
    ]
    found = read(pd.DataFrame(rows, columns=["time", "x", "y", *ends, "tdoa"]), kind="tdoa")
    np.testing.assert_allclose(np.diff(found.readings), np.diff(arrivals), atol=1e-9)


@pytest.mark.parametrize(("unit", "digits"), [("ns", 0), ("s", 9), ("ps", -3)])
def test_arrival_times_since_1970_keep_their_digits(unit, digits):
    start = Decimal(1_772_358_170_000_000_000)
    times = [
        f"{(start + int(1e9 * t) + Decimal(f'{x / 0.299792458:.3f}')).scaleb(-digits):f}"
        for t, x in zip(LONG.time, LONG.range, strict=True)
    ]
    found = read(LONG.assign(range=times), kind="tdoa", unit=unit, speed="light").readings
    np.testing.assert_allclose(np.diff(found), np.diff(LOG), atol=1e-3)


@pytest.mark.parametrize(
    "text",
    [
        "1 Mar 2026 09:42:24.5",
        "01-Mar-2026 10:42:24.5+01",
        "Sun, 01 March 2026 09:42:24.5 GMT",
        "Mar 1, 2026 9:42:24.5 AM",
        "2026-03-01T06:12:24.5-03:30",
        "2026-03-01 09:42:24,5Z",
        "01.03.2026 11:42:24.5 +0200",
    ],
)
def test_dates(text):
    assert cells.seconds(text) == pd.Timestamp("2026-03-01 09:42:24.5", tz="UTC").timestamp()


@pytest.mark.parametrize("frame", [WIDE, LONG], ids=["wide", "long"])
def test_the_limit_is_found_before_the_end_of_the_file(frame, monkeypatch):
    monkeypatch.setattr("jax_utmost.files.logs.read.MAX_ENTRIES", 600)
    monkeypatch.setattr("jax_utmost.files.logs.records.FIRST_PIECE", 100)
    # Reading the whole would fail on this end instead.
    with pytest.raises(ValueError, match="limit is 600 for rounds times sensors"):
        read(pd.concat([frame, frame.assign(x="far")]))


def test_a_truth_with_its_own_ticks():
    ticks = np.arange(110.1, 300, 0.7)
    truth = pd.DataFrame({"time": pd.to_datetime(ticks, unit="s"), "x": ticks / 10, "y": 2})
    truth.to_csv("truth.csv", index=False)
    found = read(WIDE.drop(columns=["x", "y"]), truth=Path("truth.csv"))
    np.testing.assert_allclose(found.positions[:, 0], TIMES[21:] / 10)
    assert found.notes[1] == "rows left out: 21 that have no true position"
    with pytest.raises(ValueError, match="clocks do not overlap"):
        read(WIDE.assign(time=TIMES + 3600), truth=Path("truth.csv"))


@pytest.mark.parametrize(
    ("cause", "attempt"),
    [
        ("the id '001' matches no sensor", lambda: read(LONG.replace({"anchor": {"01": "001"}}))),
        ("give --columns.*The first row is 1: 100", lambda: read(LONG, {"header": False})),
        ("'B2' matches no sensor", lambda: read(WIDE.rename(columns={"A2": "B2"}))),
        ("there is no column 9", lambda: read(LONG, columns="reading=9")),
        ("line 2 has 'far' in column 5", lambda: read(LONG.assign(range="far"))),
        ("no row meets --where", lambda: read(LONG, where={"anchor": ["B"]})),
        ("needs a speed", lambda: read(LONG, unit="ns")),
        ("too few readings", lambda: read(LONG.assign(x=np.nan))),
    ],
)
def test_bad_logs(cause, attempt):
    with pytest.raises(ValueError, match=cause):
        attempt()


@pytest.mark.filterwarnings("default")
def test_every_command_takes_the_noise_file(cli):
    LONG.to_csv("log.csv", index=False)
    fit = cli("calibrate log.csv --sensors s.csv --model toa -o n.toml --plot a.png --json")
    stored, cov = tomllib.loads(Path("n.toml").read_text("utf-8")), np.array(fit["model"]["cov"])
    assert [each["name"] for each in stored["sensors"]] == NAMES == fit["names"]
    grown = {name: fit[name] for name in ("growth", "reference_range")}

    # By name, in any order, and with a new sensor among them.
    Path("other.csv").write_text("id,x,y\nA2,20,0\nnew,9,12\n01,0,0\n")
    own = np.diag([0, fit["sigma"] ** 2, 0])
    own[::2, ::2] = cov[2::-2, 2::-2]
    bound = ju.evaluate(ju.TOA(own), SENSORS[[2, 4, 0]], [5, 4], **grown).rms
    found = cli("evaluate other.csv --noise n.toml --target 5,4 --json")
    assert found["rms"] == pytest.approx(bound)
    assert "lacks new" in found["notes"][0]
    assert np.trace(
        cli("simulate other.csv --noise n.toml --target 5,4 --trials 9 --json")["crlb"]
    ) == pytest.approx(bound[0] ** 2)

    best = ju.solve(ju.TOA(cov)).value
    assert cli("solve --noise n.toml --json")["value"] == pytest.approx(best)
    Path("sweep.toml").write_text('noise = "n.toml"\n[sweep]\ncriterion = ["A"]')
    assert ju.sweep("sweep.toml", "out").read()["value"][0].as_py() == pytest.approx(best)
    placed = cli("place {examples}/room.toml --noise n.toml --effort 0.1 --json")
    pooled = ju.evaluate(
        ju.TOA(sigma=fit["sigma"]), placed["sensors"], placed["accuracy"]["targets"], **grown
    )
    assert placed["value"] == pytest.approx(pooled.values().mean())
    assert "leave the model" in cli("evaluate s.csv --noise n.toml --sigma 1 --target 5,4", 2)
    assert "one of the inputs" in cli("calibrate n.toml --sensors s.csv --model toa -o n.toml", 2)


def test_a_stored_noise_file(cli):
    Path("two.csv").write_text("id,x,y\nB,0,10\nA,10,0\n")
    stored = oracles.DATA / "noise_version_1.toml"
    # At right angles and at the reference range, the bound is the covariance itself.
    crlb = cli(f"evaluate two.csv --noise {stored} --target 0,0 --json")["crlb"][0]
    np.testing.assert_allclose(crlb, [[0.01, 0.01], [0.01, 0.04]])
    Path("n.toml").write_text(stored.read_text().replace("version = 1", "version = 2"))
    assert "upgrade" in cli("evaluate two.csv --noise n.toml --target 0,0", 2)
