import json
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from bids_tfa.formats.tables import read_table
from bids_tfa.formats.writing import (
    write_image,
    write_json,
    write_relmat,
    write_series,
    write_table,
)
from bids_tfa.reports.outputs import Outputs


def test_series_keep_float32_precision_and_spell_missing_values_as_bids_does(tmp_path):
    values = np.random.default_rng(0).normal(size=(5, 2)) * [1e-9, 1e9]
    values[2] = np.nan
    path = write_series(tmp_path / "a.tsv", values, ["a", "b"], {"Units": "mm"})
    assert path.read_text().splitlines()[3] == "n/a\tn/a"
    np.testing.assert_allclose(pd.read_csv(path, sep="\t"), values, rtol=1e-6)
    assert json.loads((tmp_path / "a.json").read_text()) == {"Units": "mm"}


def test_a_relmat_names_its_rows_in_a_column_called_node(tmp_path):
    path = write_relmat(tmp_path / "a.tsv", np.array([[1, 0.5], [-2, np.nan]]), ["nan1", "b"])
    assert path.read_text() == "Node\tnan1\tb\nnan1\t1\t0.5\nb\t-2\tn/a\n"


def test_text_with_tabs_quotes_and_line_ends_stays_in_its_cell(tmp_path):
    table = pd.DataFrame({"label": ['a\tb "c"\nd', "é"], "value": [1, 2]})
    found = pd.read_csv(write_table(tmp_path / "a.tsv", table), sep="\t")
    assert found.to_dict() == table.to_dict()


@pytest.mark.parametrize("columns", [slice(None), [2], [0]])
@pytest.mark.parametrize("n_rows", [3, 0])
def test_a_table_of_every_kind_of_column_is_what_pandas_writes(tmp_path, columns, n_rows):
    table = pd.DataFrame(
        {
            "x": [1 / 3, np.nan, -2e-9],
            "y": np.float32([0.1, 1e10, np.inf]),
            'a "name"': ["", None, "tab\there"],
            "mixed": [1, True, 0.123456789],
            "whole": pd.array([1, None, 10**12], "Int64"),
            "z": pd.array([2 / 3, None, 1], "Float64"),
            "flag": [True, False, True],
            7: pd.Categorical(["b", None, "a"]),
        }
    ).iloc[:n_rows, columns]
    options = {"index": False, "na_rep": "n/a", "float_format": "%.7g", "lineterminator": "\n"}
    written = write_table(tmp_path / "a.tsv", table).read_text()
    assert written == table.to_csv(sep="\t", **options)


def test_json_is_strict(tmp_path):
    path = write_json(tmp_path / "a.json", {"x": np.array([1, np.nan]), "n": np.int64(2)})
    assert json.loads(path.read_text()) == {"x": [1, None], "n": 2}


def test_an_image_reads_back_and_its_bytes_do_not_depend_on_its_name(tmp_path):
    image = nib.Nifti1Image(np.arange(24, dtype=np.float32).reshape(2, 3, 4), np.diag([2, 2, 2, 1]))
    first, second = (write_image(tmp_path / name, image, {}) for name in ("a.nii.gz", "b.nii.gz"))
    assert first.read_bytes() == second.read_bytes()
    np.testing.assert_array_equal(nib.load(first).get_fdata(), image.get_fdata())
    assert (tmp_path / "a.json").exists()


def test_labels_that_would_start_a_formula_are_guarded_and_come_back(tmp_path):
    labels = ["+ve", "-ve", "=1+1", "@home", "'=kept", "a-b", "-1"]
    table = pd.DataFrame({"condition": labels, "=x": -np.arange(1, 8)})
    path = write_table(tmp_path / "t.tsv", table, {"Description": "Weights"})
    header, *rows = (line.split("\t") for line in path.read_text().splitlines())
    assert header == ["condition", "'=x"]
    assert [row[0] for row in rows] == ["'+ve", "'-ve", "'=1+1", "'@home", "''=kept", "a-b", "-1"]
    exact = json.loads(path.with_suffix(".json").read_text())["ExactLabels"]
    assert [exact.get(row[0], row[0]) for row in rows] == labels
    assert read_table(path).to_dict("list") == table.to_dict("list")
    outputs = Outputs(tmp_path, SimpleNamespace(files=[]))
    assert outputs.table("t.tsv").to_dict("list") == table.to_dict("list")
