"""Writing tables, images and their JSON sidecars, atomically and as BIDS spells them."""

import json
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import chain, groupby
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
from isal import igzip

from bids_tfa.formats.digits import MISSING, format_rows
from bids_tfa.formats.formulas import exact_labels, guarded, guarded_table
from bids_tfa.runtime.atomic import replacing, write_text

_DOUBLE_EXTENSION = re.compile(r"\.((dtseries|dscalar|dlabel)\.nii|(func|label)\.gii)$")
_NEEDS_QUOTES = re.compile('["\t\r\n]')
Sidecar = Mapping[str, Any] | None


def sidecar_path(path: Path) -> Path:
    """Return the JSON file that describes the data file ``path``."""
    name = _DOUBLE_EXTENSION.sub(".nii", path.name.removesuffix(".gz"))
    return path.with_name(name).with_suffix(".json")


def write_json(path: Path, content: Any) -> Path:
    """Write strict JSON: NumPy values become plain ones, and NaN becomes null."""
    return write_text(path, json.dumps(plain(content), indent=2, ensure_ascii=False) + "\n")


def write_table(path: Path, table: pd.DataFrame, sidecar: Sidecar = None) -> Path:
    """Write a TSV without its index. Text that holds a tab or a line end is quoted.

    Text that a spreadsheet would take for a formula gets an apostrophe, and the sidecar's
    ``ExactLabels`` say what it stands for.
    """
    table, exact = guarded_table(table)
    parts: list[list[str]] = []
    is_float = [dtype.kind == "f" for dtype in table.dtypes]
    for are_floats, places in groupby(range(len(is_float)), is_float.__getitem__):
        columns = table.iloc[:, list(places)]
        if are_floats:
            parts.append(format_rows(columns.to_numpy(float, na_value=np.nan)))
        else:
            parts += [_cells(column) for _, column in columns.items()]
    rows = chain([map(_quoted, table.columns)], zip(*parts, strict=True))
    text = "".join([("\t".join(row) or '""') + "\n" for row in rows])
    return _describe(write_text(path, text), sidecar, exact)


def write_series(
    path: Path, series: np.ndarray, names: Sequence[str], sidecar: Sidecar = None
) -> Path:
    """Write a (T, K) array as a TSV with a column per name."""
    lines = ["\t".join(map(guarded, names)), *format_rows(series)]
    return _describe(write_text(path, "\n".join(lines) + "\n"), sidecar, exact_labels(names))


def write_relmat(
    path: Path, matrix: np.ndarray, names: Sequence[str], sidecar: Sidecar = None
) -> Path:
    """Write a (K, K) array as a TSV whose first column, ``Node``, repeats the names."""
    rows = [f"{guarded(name)}\t{row}" for name, row in zip(names, format_rows(matrix), strict=True)]
    lines = ["\t".join(["Node", *map(guarded, names)]), *rows]
    return _describe(write_text(path, "\n".join(lines) + "\n"), sidecar, exact_labels(names))


def write_image(path: Path, image: nib.Nifti1Image, sidecar: Sidecar = None) -> Path:
    """Write a gzipped NIfTI image."""
    with writing_gzip(path) as stream:
        image.to_file_map({"image": nib.FileHolder(fileobj=stream)})
    return _describe(path, sidecar)


@contextmanager
def writing_gzip(path: Path) -> Iterator[Any]:
    """Yield a stream that becomes ``path``. Its bytes depend on neither the time nor the name."""
    with (
        replacing(path) as partial,
        partial.open("wb") as file,
        igzip.IGzipFile("", "wb", compresslevel=1, fileobj=file, mtime=0) as stream,
    ):
        yield stream


def plain(value: Any) -> Any:
    """Return ``value`` in the types that JSON has."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def _cells(column: pd.Series) -> list[str]:
    """Spell each distinct value once: a table of edges repeats its names hundreds of times."""
    codes, values = pd.factorize(column.astype(str) if column.dtype == object else column)
    cells = np.array([*map(_quoted, values), MISSING], object)
    return list(cells[np.where(column.isna(), -1, codes)])


def _quoted(value: object) -> str:
    text = str(value)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _describe(path: Path, sidecar: Sidecar, exact: Mapping[str, str] | None = None) -> Path:
    if exact:
        sidecar = {**(sidecar or {}), "ExactLabels": exact}
    if sidecar is not None:
        write_json(sidecar_path(path), sidecar)
    return path
