import csv
import json

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import io

import jax_utmost as ju
from jax_utmost.sweeps.read import read_sweep
from tests import oracles

BASE = {"model": "toa", "count": 6}


def table(spec, folder):
    return ju.sweep(spec, folder).read().to_pandas()


def test_a_mixed_grid_meets_the_closed_forms_and_opens_everywhere(tmp_path):
    axes = {
        "model": ["toa", "tdoa"],
        "criterion": ["A", "E"],
        "count": [6, 10],
        "sigma": {"from": "1cm", "to": "1m", "steps": 101, "log": True},
    }
    result = ju.sweep({"sweep": axes}, tmp_path)
    rows = pd.read_parquet(tmp_path)
    assert rows.scenario.tolist() == list(range(808))
    assert len(list(tmp_path.glob("*.parquet"))) > 1
    assert rows.groupby(["model", "criterion", "count"]).sigma.nunique().tolist() == [101] * 8
    np.testing.assert_allclose(
        rows.value, np.where(rows.criterion == "A", 9, 3) * rows.sigma**2 / rows["count"], rtol=1e-6
    )
    np.testing.assert_allclose(rows.error_z, rows.sigma * np.sqrt(3 / rows["count"]), rtol=1e-4)
    assert [np.stack(each).shape for each in rows.directions] == [
        (count, 3) for count in rows["count"]
    ]
    assert pl.read_parquet(tmp_path)["value"].to_list() == rows.value.tolist()
    assert duckdb.sql(f"select count(*) from '{tmp_path}/*.parquet'").fetchall() == [(808,)]
    assert (result.specification, result.summary["status"]) == ({"sweep": axes}, {"converged": 808})
    assert result.summary["best"]["E"]["value"] == rows.value.min()
    assert "jax" in result.versions


def test_random_draws_are_seeded_and_rows_can_be_solved_again(tmp_path):
    axes = {
        "wishart": 3,
        "path_loss": [2, 3],
        "count": [5, 6],
        "ranges": {"uniform": [10, 50], "draws": 4},
    }
    spec = {"model": "rss", "sigma": 4, "sweep": axes}
    rows = table(spec, tmp_path / "a")
    for row in rows.iloc[::7].to_dict("records"):
        cov = 16 * row["correlation_matrix"].reshape(row["count"], -1)
        assert (
            row["value"]
            == ju.solve(ju.RSS(cov, path_loss=row["path_loss"]), ranges=row["ranges"]).value
        )
    assert 10 < np.concatenate(rows.ranges).min() < np.concatenate(rows.ranges).max() < 50
    assert rows.value.nunique() == 48
    assert table(spec, tmp_path / "b").value.equals(rows.value)
    assert not table(spec | {"seed": 1}, tmp_path / "c").value.equals(rows.value)


@pytest.mark.parametrize("suffix", ["npy", "npz", "mat"])
def test_stacks_and_a_bad_scenario(tmp_path, suffix):
    cov, ranges = oracles.covariance(0, 6, 9), np.random.default_rng(0).uniform(1, 9, (9, 6))
    expected = ju.solve(ju.RSS(cov), ranges=ranges).value
    cov[4, 0, 1] += 1
    save = {
        "npy": np.save,
        "npz": np.savez,
        "mat": lambda path, array: io.savemat(path, {"x": array}),
    }[suffix]
    for name, array in (("cov", cov), ("ranges", ranges)):
        save(tmp_path / f"{name}.{suffix}", array)
    axes = {
        "cov": tmp_path / f"cov.{suffix}",
        "ranges": tmp_path / f"ranges.{suffix}",
        "together": ["cov", "ranges"],
    }
    rows = table({"model": "rss", "sweep": axes}, tmp_path / "out")
    np.testing.assert_array_equal(rows.value, np.where(np.arange(9) == 4, np.nan, expected))
    assert (rows.status[4], rows.cause[4][:20]) == ("invalid_input", "cov is not symmetric")
    save(tmp_path / f"ranges.{suffix}", ranges + 1)
    with pytest.raises(ValueError, match=f"ranges.{suffix} has changed"):
        ju.sweep({"model": "rss", "sweep": axes}, tmp_path / "out")


def test_rows_of_a_table_keep_their_text_and_their_faults(tmp_path):
    text = (
        "Runs\n\nSite;Model;Count;Sigma [cm];value\n=1+1;TOA;6;10,0;a\nSüd;tdoa;10;20,5;b\n"
        "c;toa;6;lots;c\nd;tao;6;1;d\ne;toa;2;1;e\n"
    )
    (tmp_path / "rows.csv").write_bytes(text.encode("cp1252"))
    result = ju.sweep({"sweep": {"table": tmp_path / "rows.csv"}}, tmp_path / "out")
    rows = result.read().to_pandas()
    np.testing.assert_allclose(rows.value, [0.015, 0.9 * 0.205**2, np.nan, np.nan, np.nan])
    assert rows.Site.tolist()[:2] + rows.table_value.tolist()[:1] == ["=1+1", "Süd", "a"]
    for cause, words in zip(
        rows.cause[2:], ("lots", "did you mean 'toa'", "too few sensors"), strict=True
    ):
        assert words in cause
    result.to_csv(tmp_path / "out.csv")
    first = next(csv.DictReader((tmp_path / "out.csv").read_text("utf-8").splitlines()))
    assert (first["Site"], float(first["value"]), np.shape(json.loads(first["directions"]))) == (
        "'=1+1",
        rows.value[0],
        (6, 3),
    )


def test_tables_with_a_value_for_each_sensor(tmp_path):
    pd.DataFrame({"sigma": [[1.0] * 6, [2.0] * 5]}).to_parquet(tmp_path / "rows.parquet")
    (tmp_path / "rows.csv").write_text(
        ",".join(f"sigma_{i}" for i in range(6)) + "\n1,1,1,1,1,1\n2,2,2,2,2,\n"
    )
    for name in ("parquet", "csv"):
        rows = table(
            {"model": "toa", "sweep": {"table": tmp_path / f"rows.{name}"}}, tmp_path / name
        )
        np.testing.assert_allclose(rows.value, [1.5, 7.2])


def test_correlations_and_an_impossible_one(tmp_path):
    rows = table(
        BASE | {"sigma": 1, "sweep": {"correlation": {"from": -0.3, "to": 0.6, "steps": 4}}},
        tmp_path,
    )
    assert rows.correlation.tolist() == [-0.3, 0, 0.3, 0.6]
    # Equal correlation is an offset, which a balanced layout cancels.
    np.testing.assert_allclose(rows.value, [np.nan, 1.5, 1.5 * 0.7, 1.5 * 0.4])
    assert "not positive definite" in rows.cause[0]


def test_damaged_and_missing_parts_are_made_again(tmp_path):
    spec = BASE | {"sweep": {"sigma": {"uniform": [1, 2], "draws": 1000}}}
    whole = ju.sweep(spec, tmp_path).read()
    parts = sorted(tmp_path.glob("*.parquet"))
    kept = parts[2].stat().st_mtime_ns
    parts[0].unlink()
    parts[1].write_bytes(parts[1].read_bytes()[:999])
    with pytest.raises(ValueError, match="2 of 4 parts"):
        ju.load_sweep(tmp_path)
    assert len(ju.load_sweep(tmp_path, partial=True).read()) == 488
    assert ju.sweep(spec, tmp_path, threads=1).read().equals(whole)
    assert parts[2].stat().st_mtime_ns == kept
    with pytest.raises(ValueError, match='different sweep: model was "toa", and is now "tdoa"'):
        ju.sweep(spec | {"model": "tdoa"}, tmp_path)


def test_a_folder_of_other_parquet_files_is_left_alone(tmp_path):
    pd.DataFrame({"a": [1]}).to_parquet(tmp_path / "mine.parquet")
    with pytest.raises(ValueError, match="mine.parquet, which is no part"):
        ju.sweep(BASE | {"sweep": {"sigma": [1]}}, tmp_path)


def test_scenarios_are_made_lazily():
    plan = read_sweep(BASE | {"sweep": {"sigma": {"uniform": [1, 2], "draws": 10**9}}}).plan
    last = plan.columns(np.array([10**9 - 1]))["sigma"].values
    np.testing.assert_array_equal(last, plan.columns(np.array([5, 10**9 - 1]))["sigma"].values[1:])


def test_output_of_format_version_1_opens():
    result = ju.load_sweep(oracles.DATA / "sweep_version_1")
    rows = result.read().to_pandas()
    np.testing.assert_allclose(rows.value, 1.5 * rows.sigma**2)
    assert result.specification == BASE | {"sweep": {"sigma": [1, 2]}}
    assert "2 scenarios" in repr(result)


@pytest.mark.parametrize(
    ("cause", "spec"),
    [
        (
            "10,000,000,000 scenarios",
            {"sweep": {"sigma": {"uniform": [1, 2], "draws": 10**5}, "wishart": 10**5}},
        ),
        ("did you mean 'sigma'", {"sweep": {"sigmaa": [1]}}),
        ("sweep.sigma: .*'steps' is missing", {"sweep": {"sigma": {"from": 1, "to": 2}}}),
        ("sigma is given twice", {"sigma": 1, "sweep": {"sigma": [1]}}),
        ("the list is empty", {"sweep": {"sigma": []}}),
        (
            "same number of values",
            {
                "sweep": {
                    "sigma": [1],
                    "correlation": [0, 0.1],
                    "together": ["sigma", "correlation"],
                }
            },
        ),
        ("exactly one of sigma", {"sweep": {"correlation": [0.1]}}),
        ("need ranges", {"model": "rss", "sweep": {"sigma": [1]}}),
        ("path_loss belongs", {"sigma": 1, "sweep": {"path_loss": [2]}}),
        ("'sweep' is missing", {"sigma": 1}),
    ],
)
def test_a_bad_sweep_is_refused_before_anything_is_written(tmp_path, cause, spec):
    with pytest.raises(ValueError, match=cause):
        ju.sweep(BASE | spec, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_table_with_a_row_of_units_and_a_total(tmp_path):
    (tmp_path / "rows.csv").write_text("site,sigma\n-,[cm]\na,10\nb,200 mm\nTotal,30\n")
    with pytest.warns(UserWarning, match="line 5 is named as a total"):
        rows = table(BASE | {"sweep": {"table": tmp_path / "rows.csv"}}, tmp_path / "out")
    np.testing.assert_allclose(rows.value, [0.015, 0.06])
