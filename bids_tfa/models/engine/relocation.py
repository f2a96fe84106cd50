"""Moving useless or twin nodes to sources that the fit has missed.

Neither side of such an exchange can be read off a fit. A twin looks useful until its partner is
allowed to take over, and two close sources under one node leave only a faint residual until a
second node is allowed to split them. So the suspects are taken out, candidates are put on the
residual's peaks, the nodes are refitted, and the change in the residual around each place says
what it costs or gains.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bids_tfa.models.engine.noise import Noise, noise_per_node
from bids_tfa.models.engine.optimize import Prior, refine
from bids_tfa.models.engine.peaks import find_peaks
from bids_tfa.models.engine.pooling import Sketch, common_tiles
from bids_tfa.models.engine.projection import Projection, expand, project
from bids_tfa.models.engine.rbf import node_images, overlaps, to_nodes
from bids_tfa.models.engine.summary import Summary

PROBE_COMPONENTS = 48
SEARCH_COMPONENTS = 144
LEAST_PEAK = 10.0  # backgrounds / √components above the background: pure noise reaches about 9
IDLE = 1.5  # times what a node would explain of noise
MANY_IDLE = 16  # so many show that sources are faint all round, and smaller gains then count
PEAKS_PER_IDLE_NODE = 5
COPY_OVERLAP = 0.9
TWIN_OVERLAP = 0.5
NEIGHBOR_OVERLAP = 0.3
VERY_WIDE = 16.0  # times the median width: four times the FWHM
TRIAL_STEPS = 10
ADVANTAGE = 1.5  # a move must gain clearly more than it costs


@dataclass(frozen=True)
class Witness:
    """One data set and its fitted nodes, on which exchanges are tried."""

    summary: Summary
    projection: Projection
    noise: Noise


def relocate(
    template: np.ndarray,
    prior: Prior,
    witnesses: Sequence[Witness],
    rng: np.random.Generator,
    n_jobs: int | None = 1,
) -> tuple[np.ndarray, list[int]]:
    """Return the nodes of ``template``, (K, 4), after the exchanges that pay, and those moved."""
    worth = [
        one.projection.usefulness / noise_per_node(one.summary, one.projection) for one in witnesses
    ]
    n_idle = int(np.sum(np.median(worth, axis=0) < IDLE))
    candidates, most = _candidates(template, witnesses, n_idle, rng, n_jobs)
    if len(candidates) == 0:
        return template, []
    suspects = _suspects(template, witnesses, min(most + 2, len(template)))
    trials = [_try(one, template, prior, suspects, candidates, n_jobs) for one in witnesses]
    # A source that was missed shows in most people. One person's bad fit is not a reason.
    changes, places = (np.median([trial[part] for trial in trials], axis=0) for part in (0, 1))
    costs, gains = np.maximum(changes[: len(suspects)], 0), -changes[len(suspects) :]
    of_noise = np.median([noise_per_node(one.summary, one.projection) for one in witnesses])
    least_cost = of_noise * (1 if n_idle >= MANY_IDLE else 2)
    moved, nodes = template.copy(), []
    for cheapest, best in zip(np.argsort(costs), np.argsort(-gains), strict=False):
        if gains[best] > ADVANTAGE * max(costs[cheapest], least_cost):
            nodes.append(int(suspects[cheapest]))
            moved[nodes[-1]] = places[best]
    return moved, nodes


def confirm(
    moved: np.ndarray,
    nodes: list[int],
    prior: Prior,
    witnesses: Sequence[Witness],
    n_jobs: int | None = 1,
) -> bool:
    """Return whether most witnesses are clearly better fitted once ``nodes`` go to ``moved``.

    :func:`relocate` adds up local changes, and can be fooled: a candidate may only be taking over
    the work of a suspect, or be fitting what one person alone has there.
    """
    new_prior, gains = replace(prior, mean=prior.mean.copy()), []
    new_prior.mean[nodes] = moved[nodes]
    for one in witnesses:
        summary, before, noise = one.summary, one.projection, one.noise
        parameters = before.parameters.copy()
        parameters[nodes] = moved[nodes]
        start = project(summary, parameters, before.ridge, n_jobs)
        after = refine(summary, start, new_prior, noise.placement, TRIAL_STEPS, 0.02, None, n_jobs)
        by_chance = noise_per_node(summary, before) * noise.smooth / noise.voxel
        gains.append(2 * (before.loss - after.projection.loss) / by_chance)
    return bool(np.median(gains) > len(nodes))


def residual_probe(
    summary: Summary,
    projection: Projection | None,
    rng: np.random.Generator,
    n_jobs: int | None,
    size: int = PROBE_COMPONENTS,
) -> np.ndarray:
    """Return a few random mixtures of the residual images, with the same expected energy."""
    rank = summary.data.shape[1]
    mixing = np.eye(rank, dtype=np.float32)
    if rank > size:
        mixing = rng.choice(np.array([-1, 1], np.float32), (rank, size)) / np.float32(np.sqrt(size))
    probe = summary.data @ mixing
    if projection is not None:
        probe -= expand(summary.tiles, projection.parameters, projection.weights @ mixing, n_jobs)
    return probe


def _candidates(
    template: np.ndarray,
    witnesses: Sequence[Witness],
    n_idle: int,
    rng: np.random.Generator,
    n_jobs: int | None,
) -> tuple[np.ndarray, int]:
    """Return the residual's peaks that are worth a trial, and how many nodes might go to them.

    Among crowded nodes, the neighbours hide most of a missed source. So where some nodes explain
    only noise, peaks are tried that are too faint to stand out by themselves.
    """
    sketch = Sketch(common_tiles(one.summary.tiles for one in witnesses), SEARCH_COMPONENTS, rng)
    share = SEARCH_COMPONENTS // len(witnesses)
    for one in witnesses:
        probe = residual_probe(one.summary, one.projection, rng, n_jobs, share)
        sketch.add(probe, one.summary.tiles)
    widest = 2 * float(np.exp(np.median(template[:, 3])))
    count = len(template) // (8 if n_idle >= MANY_IDLE else 16) + 3
    peaks = find_peaks(sketch.images, sketch.tiles, widest, count, n_jobs)
    least = 1 + LEAST_PEAK / np.sqrt(max(sketch.filled, PROBE_COMPONENTS))
    n_clear = int(np.sum(peaks.gains > least * peaks.background))
    candidates = peaks.parameters[: n_clear + PEAKS_PER_IDLE_NODE * n_idle]
    return candidates, min(max(n_clear, n_idle), len(candidates))


def _suspects(template: np.ndarray, witnesses: Sequence[Witness], count: int) -> np.ndarray:
    """Return the nodes likeliest to be spare.

    Neighbours are not taken together, since one must stay to take over, unless a near copy stays.
    """
    cosines = overlaps(to_nodes(template), to_nodes(template))
    np.fill_diagonal(cosines, 0)
    partners, closeness = cosines.argmax(axis=1), cosines.max(axis=1)
    own = np.array([one.projection.usefulness for one in witnesses])
    # People may each use a different one of two twins.
    either = np.where(closeness > TWIN_OVERLAP, np.minimum(own, own[:, partners]), own)
    worth = np.median(either, axis=0) * (1 - closeness**2)
    suspects: list[int] = []
    staying = np.zeros(len(template), bool)
    for node in np.lexsort((own.sum(axis=0), worth)):
        if len(suspects) == count:
            break
        copies = np.setdiff1d(np.flatnonzero(cosines[node] > COPY_OVERLAP), suspects)
        if not staying[node] and (
            len(copies) or np.all(cosines[node, suspects] < NEIGHBOR_OVERLAP)
        ):
            suspects.append(node)
            staying[copies[np.argsort(own.sum(axis=0)[copies])[-1:]]] = True
    return np.array(suspects)


def _try(
    witness: Witness,
    template: np.ndarray,
    prior: Prior,
    suspects: np.ndarray,
    candidates: np.ndarray,
    n_jobs: int | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rise in squared error at each suspect and candidate, and the fitted candidates."""
    summary, before = witness.summary, witness.projection
    kept = np.delete(np.arange(len(template)), suspects)
    start = np.vstack([before.parameters[kept], candidates])
    sds = np.broadcast_to(prior.sd, start.shape).copy()
    reach = np.exp(np.maximum(candidates[:, 3:], np.median(template[:, 3])) / 2)
    sds[len(kept) :] = np.hstack([reach, reach, reach, np.ones_like(reach)])
    trial_prior = Prior(np.vstack([prior.mean[kept], candidates]), sds, prior.limits)
    trial = project(summary, start, before.ridge, n_jobs)
    noise = witness.noise.placement
    after = refine(summary, trial, trial_prior, noise, TRIAL_STEPS, 0.01, n_jobs=n_jobs).projection
    change = voxel_errors(summary, after, n_jobs) - voxel_errors(summary, before, n_jobs)
    sites = np.vstack([template[suspects], candidates])
    owners = _owners(sites, float(np.median(template[:, 3])), summary.tiles.coords)
    local = np.bincount(owners[owners >= 0], change[owners >= 0], len(sites))
    return local, after.parameters[len(kept) :]


def _owners(sites: np.ndarray, usual_log_width: float, coords: np.ndarray) -> np.ndarray:
    """Return the site that each voxel counts for, (V,), or −1 if none reaches it.

    A very wide site is the strongest almost everywhere, and would be credited with what the others
    gain. So beyond its middle it gets only the voxels that no other site reaches.
    """
    owners = np.full(len(coords), -1)
    for widest in (np.inf, usual_log_width):
        sized = np.column_stack([sites[:, :3], np.clip(sites[:, 3], usual_log_width, widest)])
        images = node_images(to_nodes(sized), coords)
        near = images.max(axis=0) > np.exp(-6)
        owners[near] = images.argmax(axis=0)[near]
        if sites[:, 3].max() <= usual_log_width + np.log(VERY_WIDE):
            break
    return owners


def voxel_errors(summary: Summary, projection: Projection, n_jobs: int | None) -> np.ndarray:
    """Return each voxel's squared error, (V,) in tile order."""
    residual = expand(summary.tiles, projection.parameters, projection.weights, n_jobs)
    residual -= summary.data
    return np.einsum("vr,vr->v", residual, residual)
