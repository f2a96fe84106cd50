"""How often each test finds what is not there and what is, and how often ISFC's intervals miss.

python -m benchmarks.false_positives [--datasets 200] [--only WORD]

Each row is one test on one kind of null data. It fails if its rate is too high for a true rate of
5%, by a one-sided binomial test at 0.001. A row with a planted effect fails if that is found in
under a quarter of the datasets. The rows' datasets have fixed seeds.
"""

import argparse
import sys
from collections.abc import Callable, Iterator
from functools import cache, partial

import numpy as np
from scipy import stats

from benchmarks import edge_rates
from bids_tfa.connectivity.decoding.timepoints import MAIN_MIXINGS, decode_splits, draw_splits
from bids_tfa.connectivity.inference.groups import decoding_difference, isfc_difference
from bids_tfa.connectivity.inference.people import isfc_interval
from bids_tfa.connectivity.inference.phases import phase_test
from bids_tfa.connectivity.isfc.matrices import whole_isfc
from bids_tfa.connectivity.series import as_series
from tests.connectivity.plain import autocorrelated

ALPHA, SURPRISE, LEAST_POWER = 0.05, 0.001, 0.25
N_VOLUMES, N_NODES, WINDOW = 150, 10, 20
N_PERMUTATIONS, N_SPLITS = 199, 10
N_FOR_TRUTH = 500  # datasets whose mean ISFC the intervals should hold
Rates = dict[str, float]
Generator = np.random.Generator


def noise(generator: Generator, n_people: int, kind: str = "plain") -> np.ndarray:
    """Simulate unrelated people. Their nodes are correlated, and their autocorrelations differ."""
    rhos = generator.uniform(*((0.9, 0.98) if kind == "slow" else (0.4, 0.9)), n_people)
    sources = np.array([autocorrelated(generator, (N_VOLUMES, N_NODES + 1), rho) for rho in rhos])
    series = 0.8 * sources[..., 1:] + 0.6 * sources[..., :1]
    if kind == "drifting":
        slopes = generator.normal(0, 2, (n_people, 1, N_NODES))
        series += slopes * np.linspace(-1, 1, N_VOLUMES)[:, None]
        series += 0.2 * generator.standard_normal(series.shape).cumsum(axis=1)
    if kind == "spiky":
        series[:, generator.integers(N_VOLUMES, size=3)] *= 6
    if kind == "censored":
        series[generator.random(series.shape[:2]) < 0.15] = series[:, 60:75] = np.nan
    return series


def listeners(generator: Generator, n_people: int, stimulus: np.ndarray) -> np.ndarray:
    """Simulate people who follow a stimulus, some more closely than others."""
    return generator.uniform(0.3, 1, (n_people, 1, 1)) * stimulus + noise(generator, n_people)


def edges(generator: Generator, people: int, kind: str) -> Rates:
    series, is_null = noise(generator, people, kind), np.ones((N_NODES, N_NODES), bool)
    if kind == "half driven":  # only the edges that touch an undriven node are null
        half = N_NODES // 2
        series[:, :, :half] += noise(generator, 1)[:, :, :half]
        is_null[:half, :half] = False
    test = phase_test(as_series(series), N_PERMUTATIONS, generator, 1)
    found = np.triu(test.qvalues <= ALPHA)
    return {
        "family-wise": (test.pvalues[is_null] <= ALPHA).any(),
        "FDR": found[is_null].sum() / max(found.sum(), 1),
    }


def several_runs(generator: Generator, people: tuple[int, ...], kind: str) -> Rates:
    """The first group has trends of their own, which recur in each run. Any other has none."""
    lengths = (N_VOLUMES, N_VOLUMES - 10, N_VOLUMES - 30)
    slopes = generator.normal(0, 2, (sum(people), 1, N_NODES))
    first = np.arange(sum(people)) < people[0]
    slopes[~first] = 0
    runs = [
        noise(generator, sum(people))[:, :length] + slopes * np.linspace(-1, 1, length)[:, None]
        for length in lengths
    ]
    data = as_series(np.concatenate([stats.zscore(run, axis=1) for run in runs], axis=1))
    if len(people) == 1:
        test = phase_test(data, N_PERMUTATIONS, generator, 1, lengths)
    else:
        test = isfc_difference(data, first, N_PERMUTATIONS, generator, 1, lengths)
    return {"family-wise": (test.pvalues <= ALPHA).any(), "FDR": (test.qvalues <= ALPHA).any()}


def decoding(generator: Generator, people: int, kind: str) -> Rates:
    data = as_series(noise(generator, people, kind))
    splits = draw_splits(people, N_SPLITS, generator)
    return by_decoder(decode_splits(data, splits, WINDOW, np.array(MAIN_MIXINGS), 1).pvalues)


def group_edges(generator: Generator, people: tuple[int, int], kind: str) -> Rates:
    if kind.startswith("unlike noise"):  # equal variances keep the groups' true ISFC equal
        series = np.concatenate([noise(generator, people[0], "slow"), noise(generator, people[1])])
        if kind.endswith("one stimulus"):
            series = stats.zscore(series, axis=1) + 0.6 * noise(generator, 1)
    else:
        series = listeners(generator, sum(people), noise(generator, 1))
    if kind == "small group censored":
        series[: people[0]][generator.random((people[0], N_VOLUMES)) < 0.3] = np.nan
    first = np.arange(sum(people)) < people[0]
    test = isfc_difference(as_series(series), first, N_PERMUTATIONS, generator, 1)
    return {"family-wise": (test.pvalues <= ALPHA).any(), "FDR": (test.qvalues <= ALPHA).any()}


def group_decoding(
    generator: Generator, people: tuple[int, int], kind: str, effect: float = 0
) -> Rates:
    """With as few splits for real groups as for relabelled ones, the test is least cautious."""
    first, stimulus = np.arange(sum(people)) < people[0], 2 * noise(generator, 1)
    if kind == "one stimulus":
        series = listeners(generator, len(first), stimulus)
    else:
        gains = 0.4 + np.where(first, 0.4, 0.05) * generator.uniform(-1, 1, len(first))
        series = (gains + effect * first)[:, None, None] * stimulus + noise(generator, len(first))
    table = decoding_difference(as_series(series[:, :80]), first, WINDOW, 1, generator, 1, 99)
    return {
        f"power, {name}" if effect else name: hit
        for name, hit in by_decoder(table["p_value"]).items()
    }


def intervals(generator: Generator, people: int, kind: str) -> Rates:
    stimulus, truth = population(people, kind)
    low, high = isfc_interval(as_series(listeners(generator, people, stimulus)), generator, 1)
    return {"missed": ((truth < low) | (truth > high))[np.triu_indices(N_NODES)].mean()}


@cache
def population(n_people: int, kind: str) -> tuple[np.ndarray, np.ndarray]:
    """Return a stimulus, and the ISFC that so many people are expected to have with it."""
    generator = np.random.default_rng(n_people)
    stimulus = noise(generator, 1) * (kind == "one stimulus")
    studies = (as_series(listeners(generator, n_people, stimulus)) for _ in range(N_FOR_TRUTH))
    return stimulus, np.tanh(np.mean([np.arctanh(whole_isfc(one, 1)) for one in studies], axis=0))


def by_decoder(pvalues: np.ndarray) -> Rates:
    return dict(zip(("activity", "mixed", "ISFC"), pvalues <= ALPHA, strict=True))


NOISES = ("plain", "slow", "drifting", "spiky", "censored")
CASES: dict[str, Callable[[Generator], Rates]] = {
    f"{test.__name__.replace('_', ' ')}, {people} people, {kind}": partial(
        test, people=people, kind=kind
    )
    for test, people, kind in [
        *((edges, 10, kind) for kind in (*NOISES, "half driven")),
        (edges, 2, "plain"),
        (edges, 3, "half driven"),
        *((decoding, 10, kind) for kind in NOISES),
        (group_edges, (8, 8), "one stimulus"),
        *(
            (group_edges, (4, 12), k)
            for k in ("one stimulus", "unlike noise", "small group censored")
        ),
        (group_decoding, (4, 12), "one stimulus"),
        *((intervals, n_people, "one stimulus") for n_people in (4, 10, 45)),
        (intervals, 10, "no stimulus"),
        (group_edges, (4, 12), "unlike noise, one stimulus"),
        *((several_runs, people, "recurring trends") for people in ((10,), (4, 12))),
    ]
}
CASES |= {
    f"{test.__name__}, {people} people, {kind}{f', effect {effect}' * bool(effect)}": partial(
        test, people=people, kind=kind, effect=effect
    )
    for test, people, planted, more in [
        (edge_rates.population, 16, 0.3, ()),
        (edge_rates.coupling, 16, 0.5, ("shown twice", "rare events", "no film")),
        (edge_rates.groups, (8, 24), 1.0, ("large varies",)),
        (edge_rates.groups, (15, 45), 0.7, ()),
        (edge_rates.age, 36, 0.1, ("two groups",)),
        (edge_rates.tasks, (16, 16), 0.6, ()),
        (edge_rates.tasks, (16, 8), 0.8, ()),
        (edge_rates.change, 16, 0.6, ("restless", "no film")),
    ]
    for kind in ("plain", "slow", "gaps", *more)
    for effect in ((0, planted) if kind not in more else (0,))
}
CASES |= {
    f"group decoding, (8, 24) people, small group varies, effect {effect}": partial(
        group_decoding, people=(8, 24), kind="small group varies", effect=effect
    )
    for effect in (0, 0.4)
}


def measure(case: str, n_datasets: int) -> Iterator[tuple[str, float, bool]]:
    """Yield each of a case's rates, and whether it is consistent with 5% or is enough power."""
    seeds = ([list(CASES).index(case), dataset] for dataset in range(n_datasets))
    results = [CASES[case](np.random.default_rng(seed)) for seed in seeds]
    most = stats.binom.isf(SURPRISE, n_datasets, ALPHA)
    for name in results[0]:
        total = sum(float(result[name]) for result in results)
        rate = total / n_datasets
        yield name, rate, rate >= LEAST_POWER if "power" in name else total <= most


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--datasets", type=int, default=200)
    parser.add_argument("--only", default="", help="the rows whose names hold this")
    arguments, n_failed = parser.parse_args(), 0
    for case in (case for case in CASES if arguments.only in case):
        rates = list(measure(case, arguments.datasets))
        n_failed += sum(not is_fine for *_, is_fine in rates)
        words = (f"{name} {rate:.1%}{'' if fine else ' FAILS'}" for name, rate, fine in rates)
        print(f"{case}: {', '.join(words)}", flush=True)
    return int(n_failed > 0)


if __name__ == "__main__":
    sys.exit(main())
