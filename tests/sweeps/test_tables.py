"""A sweep's table: noticed when it changes, and read in its rows' own units."""

import numpy as np
import pytest

import jax_utmost as ju


def swept(tmp_path, text, name="rows.csv", **keys):
    (path := tmp_path / name).parent.mkdir(exist_ok=True)
    path.write_text(text)
    spec = {"count": 6, "sweep": {"table": str(path)}} | keys
    return ju.sweep(spec, tmp_path / "output").read().to_pydict()


@pytest.mark.parametrize("name", ["rows", "run_12:30/rows.csv"])
def test_a_changed_table_is_noticed_whatever_its_name(tmp_path, name):
    assert swept(tmp_path, "sigma\n1\n", name, model="toa")["value"] == pytest.approx([1.5])
    with pytest.raises(ValueError, match="has changed"):
        swept(tmp_path, "sigma\n2\n", name, model="toa")


def test_a_shared_sigma_is_in_the_unit_of_the_tables_models(tmp_path):
    with pytest.raises(ValueError, match="not in a unit of AOA"):
        swept(tmp_path, "model,ranges\naoa,10\n", sigma="10cm")
    value = swept(tmp_path, "model,ranges\nrss,10\n", sigma="4dB")["value"]
    assert value == pytest.approx([1.5 * (4 * 10 * np.log(10) / 20) ** 2])


def test_a_label_may_be_named_much_like_a_parameter(tmp_path):
    with pytest.raises(ValueError, match="did you mean 'count'"):
        swept(tmp_path, "sigma,coumnt\n1,6\n", model="toa")
    assert swept(tmp_path, "sigma,county\n1,Kent\n", model="toa")["county"] == ["Kent"]
