"""All the statistics that the command runs by default, beside the fit, at the paper's size.

python -m benchmarks.statistics_speed [--people 36] [--jobs 2]

The data are those of ``htfa_speed``, whose fit is quick. The statistics run in a process of their
own, so that its peak memory is theirs. Both sides reuse freed memory, as the command does.
"""

import argparse
import multiprocessing
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from benchmarks.htfa_data import brain, crowded
from benchmarks.htfa_speed import N_NODES, N_VOLUMES, N_VOXELS
from bids_tfa import HTFA
from bids_tfa.connectivity.inference import accuracy, changes, leakage, people
from bids_tfa.connectivity.inference.coupling import coupling_test
from bids_tfa.connectivity.inference.edges import ALPHA, edge_table
from bids_tfa.connectivity.inference.phases import phase_test
from bids_tfa.connectivity.inference.population import population_test
from bids_tfa.connectivity.inference.significance import N_PERMUTATIONS
from bids_tfa.connectivity.isfc.matrices import whole_isfc
from bids_tfa.connectivity.series import as_series
from bids_tfa.derivatives.names import node_names
from bids_tfa.formats.writing import write_relmat, write_table
from bids_tfa.models.engine.nodes import Nodes
from bids_tfa.models.htfa.responses import mean_filters, source_responses
from bids_tfa.runtime.resources import reuse_freed_memory
from bids_tfa.simulation.sources import standardize

WINDOW = 60  # volumes: the command's 90 s


def default_statistics(
    model: HTFA,
    coords: Sequence[np.ndarray],
    series: Sequence[np.ndarray],
    window: int,
    folder: Path,
    n_jobs: int | None = None,
    clock: Callable[[], float] = time.perf_counter,
) -> dict[str, float]:
    """Do what the command does by default after ISFC and decoding. Return each part's seconds."""
    data, names, marks = as_series(series), node_names(len(model.centers_)), {"": clock()}
    test = phase_test(data, N_PERMUTATIONS, 0, n_jobs)
    marks["these people"] = clock()
    isfc = whole_isfc(data, n_jobs)
    interval = people.isfc_interval(data, 0, n_jobs, isfc)
    marks["intervals of ISFC"] = clock()
    population = population_test(data, N_PERMUTATIONS, 0, n_jobs)
    marks["population"] = clock()
    coupling = coupling_test(data, N_PERMUTATIONS, 0, n_jobs)
    marks["coupling"] = clock()
    nodes = list(map(Nodes, model.subject_centers_, model.subject_widths_))
    ridge = model.priors_["weight_ridge"]
    filters = mean_filters(nodes, coords, leakage.deviations(data), ridge, n_jobs)
    responses = source_responses(filters, model.widths_, n_jobs)
    bound = leakage.leakage_bound(
        responses, isfc.diagonal(), interval[1].diagonal(), len(nodes), n_jobs
    )
    marks["leakage"] = clock()
    change = changes.change_test(data, window, ALPHA, 0, n_jobs)
    marks["change through time"] = clock()
    accuracy.decode_samples(data, window, 0, n_jobs)
    marks["intervals of decoding"] = clock()
    table = edge_table(model.centers_, isfc, interval, population, coupling, bound)
    write_table(folder / "edges.tsv", table, {})
    for number, matrix in enumerate([test.pvalues, test.qvalues, *interval, change.pvalues]):
        write_relmat(folder / f"statistic{number}.tsv", matrix, names, {})
    marks["writing"] = clock()
    return dict(zip(list(marks)[1:], np.diff(list(marks.values())), strict=True))


def alone(model: HTFA, coords: np.ndarray, n_jobs: int) -> tuple[dict[str, float], float]:
    """Return the parts' seconds once the kernels are loaded, and the peak in MB. Needs Linux."""
    reuse_freed_memory()
    series, noise = model.weights_, np.random.default_rng(0).normal(size=(8, 60, 500))
    small = HTFA(3).fit(list(noise), coords[:500])
    with tempfile.TemporaryDirectory() as name:
        default_statistics(small, [coords[:500]] * 8, small.weights_, 20, Path(name), n_jobs)
        parts = default_statistics(
            model, [coords] * len(series), series, WINDOW, Path(name), n_jobs
        )
    return parts, int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--people", type=int, default=36)
    parser.add_argument("--nodes", type=int, default=N_NODES)
    parser.add_argument("--jobs", type=int, default=2)
    args = parser.parse_args()
    reuse_freed_memory()
    coords = brain(N_VOXELS * args.nodes // N_NODES)
    people = crowded(coords, args.nodes, args.people, N_VOLUMES, seed=0, shared=0.3).data
    for data in people:
        data[:] = standardize(data)
    HTFA(3).fit([data[:, :500] for data in people[:2]], coords[:500])  # loads the kernels
    start = time.perf_counter()
    model = HTFA(args.nodes, n_jobs=args.jobs).fit(people, coords)
    fit = time.perf_counter() - start
    people.clear()
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        parts, peak_mb = pool.apply(alone, (model, coords, args.jobs))
    for name, seconds in {"the fit": fit, **parts}.items():
        print(f"{name:<24}{seconds:6.1f} s")
    print(f"statistics / fit: {sum(parts.values()) / fit:.2f}, in {peak_mb:.0f} MB")


if __name__ == "__main__":
    main()
