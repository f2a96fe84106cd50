"""How often the intervals over people hold the mean decoding accuracy of many studies.

python -m benchmarks.decoding_intervals [--datasets 200] [--only WORD]

Each row has one stimulus, and new people in each dataset. The last has the few resamples that
hundreds of nodes get.
"""

import argparse
from unittest import mock

import numpy as np

from bids_tfa.connectivity.decoding.timepoints import MAIN_MIXINGS, decode_splits, draw_splits
from bids_tfa.connectivity.inference import accuracy
from bids_tfa.connectivity.series import as_series
from tests.connectivity.plain import autocorrelated

N_VOLUMES, WINDOW, N_SPLITS = 80, 15, 20
NAMES = ("activity", "mixed", "ISFC", "mixed − activity", "ISFC − activity")
ROWS = {  # people, nodes, mean gain, and its spread as a share of that
    "alike": (16, 12, 0.35, 0.0),
    "unlike": (16, 12, 0.6, 0.7),
    "slow noise and gaps": (12, 12, 0.5, 0.4),
    "ten people": (10, 12, 0.5, 0.4),
    "the paper's 36": (36, 16, 0.25, 0.5),
    "few resamples": (12, 32, 0.35, 0.4),
}


def study(row: str, seed: int) -> np.ndarray:
    """Return the estimate and its two limits, for each of ``NAMES``."""
    n_people, n_nodes, gain, spread = ROWS[row]
    generator = np.random.default_rng([1, seed])
    film = autocorrelated(np.random.default_rng(0), (N_VOLUMES, n_nodes), 0.6)
    series = gain * (1 + spread * generator.uniform(-1, 1, (n_people, 1, 1))) * film
    series += autocorrelated(generator, series.shape, 0.9 if "slow" in row else 0.6)
    if "gaps" in row:
        series[generator.random(series.shape[:2]) < 0.1] = np.nan
    data, halves = as_series(series), draw_splits(n_people, N_SPLITS, seed)
    decoded = decode_splits(data, halves, WINDOW, np.array(MAIN_MIXINGS), 1)
    with mock.patch.object(accuracy, "MANY_NODES", 0 if "few" in row else n_nodes):
        samples = accuracy.decode_samples(data, WINDOW, seed, 1)
    found = [accuracy.Accuracies.of(decoded, samples, mixing) for mixing in MAIN_MIXINGS]
    limits = [accuracy.accuracy_interval(one, n_people) for one in found]
    limits += [accuracy.difference_interval(one, found[0], n_people) for one in found[1:]]
    means = decoded.accuracies.mean(axis=0)
    return np.column_stack([[*means, *(means[1:] - means[0])], limits])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--datasets", type=int, default=200)
    parser.add_argument("--only", default="", help="the rows whose names hold this")
    args = parser.parse_args()
    for row in (row for row in ROWS if args.only in row):
        estimates, low, high = np.transpose([study(row, seed) for seed in range(args.datasets)])
        truth = estimates.mean(axis=1, keepdims=True)
        held = np.mean((low <= truth) & (truth <= high), axis=1)
        words = map("{} {:.1%} (of {:.3f})".format, NAMES, held, truth[:, 0])
        print(f"{row}: {', '.join(words)}", flush=True)


if __name__ == "__main__":
    main()
