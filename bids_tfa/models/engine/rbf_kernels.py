"""The tuned sums over voxels, one run of tiles at a time.

With node images F (K, V), their derivatives D (4K, V) and data Y (V, R), the plain formulas are

    products      F Y  and  F Fᵀ
    slopes        Σ_v D[k, j, v] (W Yᵀ − W Wᵀ F)[k, v]      for weights W (K, R)
    derivatives   D Y,  D Fᵀ  and  D Dᵀ (whole, or each node's own 4 × 4 block)
    expand        Fᵀ W, which add_expanded adds to a total

A node counts as zero where ‖r − centre‖² / width exceeds ``reach``, whichever tile the voxel is in.
Everything is float32. ``nodes`` is (K, 4): the centre relative to the tiles' origin, and 1 / width.
"""

import numpy as np
from numpy import float32, ndarray

from bids_tfa.models.engine.skipping import add_products, add_rows, dot_where
from bids_tfa.runtime.compiled import kernel

_FAST = {"contract", "reassoc", "nsz", "arcp"}


@kernel()
def _nearby(nodes: ndarray, box: ndarray, reach: float) -> ndarray:
    found = np.empty(len(nodes), np.int64)
    count = 0
    for k in range(len(nodes)):
        distance = float32(0)
        for axis in range(3):
            gap = max(box[0, axis] - nodes[k, axis], nodes[k, axis] - box[1, axis], float32(0))
            distance += gap * gap
        if distance * nodes[k, 3] < reach:
            found[count] = k
            count += 1
    return found[:count]


@kernel(fastmath={"contract"}, inline="always")
def _decay(q: float32) -> float32:
    """exp(−q) for 0 ≤ q ≤ 16, to 2e-6. Unlike a call to exp, this becomes vector instructions."""
    x = q * float32(-1 / 16)
    y = float32(1 / 720) + x * (float32(1 / 5040) + x * float32(1 / 40320))
    y = float32(1 / 6) + x * (float32(1 / 24) + x * (float32(1 / 120) + x * y))
    y = float32(1) + x * (float32(1) + x * (float32(0.5) + x * y))
    y *= y
    y *= y
    y *= y
    return y * y


@kernel(fastmath={"contract"})
def _images(nodes: ndarray, near: ndarray, points: ndarray, reach: float) -> ndarray:
    images = np.empty((len(near), points.shape[1]), float32)
    x, y, z, limit = points[0], points[1], points[2], float32(reach)
    for i in range(len(near)):
        k, row = near[i], images[i]
        cx, cy, cz, sharpness = nodes[k, 0], nodes[k, 1], nodes[k, 2], nodes[k, 3]
        for v in range(len(x)):
            dx, dy, dz = x[v] - cx, y[v] - cy, z[v] - cz
            q = (dx * dx + dy * dy + dz * dz) * sharpness
            value = _decay(q)
            row[v] = value if q < limit else float32(0)
    return images


@kernel()
def _cut(points: ndarray, start: int, stop: int) -> ndarray:
    part = np.empty((3, stop - start), float32)
    for axis in range(3):
        for v in range(stop - start):
            part[axis, v] = points[axis, start + v]
    return part


@kernel()
def _take_rows(matrix: ndarray, rows: ndarray) -> ndarray:
    part = np.empty((len(rows), matrix.shape[1]), float32)
    for i in range(len(rows)):
        source, target = matrix[rows[i]], part[i]
        for j in range(len(source)):
            target[j] = source[j]
    return part


@kernel()
def _add_block(total: ndarray, rows: ndarray, columns: ndarray, part: ndarray) -> None:
    for i in range(len(rows)):
        source, target = part[i], total[rows[i]]
        for j in range(len(columns)):
            target[np.uint64(columns[j])] += source[j]


@kernel()
def products(
    points: ndarray, starts: ndarray, boxes: ndarray, nodes: ndarray, reach: float, data: ndarray
) -> tuple[ndarray, ndarray]:
    """Return F Y and F Fᵀ."""
    projected = np.zeros((len(nodes), data.shape[1]), float32)
    gram = np.zeros((len(nodes), len(nodes)), float32)
    for tile in range(len(boxes)):
        near, start, stop = _nearby(nodes, boxes[tile], reach), starts[tile], starts[tile + 1]
        if len(near):
            images = _images(nodes, near, _cut(points, start, stop), reach)
            add_products(projected, near, images, data[start:stop])
            _add_block(gram, near, near, np.dot(images, images.T))
    return projected, gram


@kernel(fastmath=_FAST)
def _add_slopes(
    total: ndarray,
    nodes: ndarray,
    near: ndarray,
    points: ndarray,
    images: ndarray,
    seen: ndarray,
    explained: ndarray,
) -> None:
    x, y, z = points[0], points[1], points[2]
    for i in range(len(near)):
        k = near[i]
        cx, cy, cz, sharpness = nodes[k, 0], nodes[k, 1], nodes[k, 2], nodes[k, 3]
        sx = sy = sz = sw = float32(0)
        for v in range(len(x)):
            dx, dy, dz = x[v] - cx, y[v] - cy, z[v] - cz
            pull = images[i, v] * (seen[i, v] - explained[i, v])
            sx += pull * dx
            sy += pull * dy
            sz += pull * dz
            sw += pull * (dx * dx + dy * dy + dz * dz)
        total[k, 0] += 2 * sharpness * sx
        total[k, 1] += 2 * sharpness * sy
        total[k, 2] += 2 * sharpness * sz
        total[k, 3] += sharpness * sw


@kernel()
def slopes(
    points: ndarray,
    starts: ndarray,
    boxes: ndarray,
    nodes: ndarray,
    reach: float,
    data: ndarray,
    weights: ndarray,
    weight_gram: ndarray,
) -> tuple[ndarray]:
    """Return the residual's pull on each parameter, (K, 4), in float64."""
    total = np.zeros((len(nodes), 4))
    for tile in range(len(boxes)):
        near, start, stop = _nearby(nodes, boxes[tile], reach), starts[tile], starts[tile + 1]
        if len(near):
            own = _cut(points, start, stop)
            images = _images(nodes, near, own, reach)
            mixing = np.empty((len(near), len(near)), float32)
            for i in range(len(near)):
                source = weight_gram[near[i]]
                for j in range(len(near)):
                    mixing[i, j] = source[np.uint64(near[j])]
            seen = dot_where(images, _take_rows(weights, near), data[start:stop])
            _add_slopes(total, nodes, near, own, images, seen, np.dot(mixing, images))
    return (total,)


@kernel(fastmath=_FAST)
def _derive(nodes: ndarray, near: ndarray, points: ndarray, images: ndarray) -> ndarray:
    derived = np.empty((4 * len(near), points.shape[1]), float32)
    for i in range(len(near)):
        image, by_width, sharpness = images[i], derived[4 * i + 3], nodes[near[i], 3]
        for v in range(len(image)):
            by_width[v] = 0
        for axis in range(3):
            row, position, center = derived[4 * i + axis], points[axis], nodes[near[i], axis]
            for v in range(len(image)):
                offset = position[v] - center
                half = sharpness * offset * image[v]
                row[v] = half + half
                by_width[v] += half * offset
    return derived


@kernel(fastmath=_FAST)
def _add_own_blocks(total: ndarray, near: ndarray, derived: ndarray) -> None:
    for i in range(len(near)):
        for a in range(4):
            for b in range(a + 1):
                first, second, product = derived[4 * i + a], derived[4 * i + b], float32(0)
                for v in range(len(first)):
                    product += first[v] * second[v]
                total[4 * near[i] + a, b] += product
                if a != b:
                    total[4 * near[i] + b, a] += product


@kernel()
def derivatives(
    points: ndarray,
    starts: ndarray,
    boxes: ndarray,
    nodes: ndarray,
    reach: float,
    data: ndarray,
    whole: bool,
) -> tuple[ndarray, ndarray, ndarray]:
    """Return D Y, D Fᵀ and D Dᵀ, the last as (4K, 4K) if ``whole`` and else as (4K, 4)."""
    size = 4 * len(nodes)
    with_data = np.zeros((size, data.shape[1]), float32)
    with_images = np.zeros((size, len(nodes)), float32)
    with_itself = np.zeros((size, size if whole else 4), float32)
    for tile in range(len(boxes)):
        near, start, stop = _nearby(nodes, boxes[tile], reach), starts[tile], starts[tile + 1]
        if len(near):
            own = _cut(points, start, stop)
            images = _images(nodes, near, own, reach)
            derived = _derive(nodes, near, own, images)
            rows = np.empty(4 * len(near), np.int64)
            for i in range(len(rows)):
                rows[i] = 4 * near[i // 4] + i % 4
            add_products(with_data, rows, derived, data[start:stop])
            _add_block(with_images, rows, near, np.dot(derived, images.T))
            if whole:
                _add_block(with_itself, rows, rows, np.dot(derived, derived.T))
            else:
                _add_own_blocks(with_itself, near, derived)
    return with_data, with_images, with_itself


@kernel()
def expand(
    points: ndarray,
    starts: ndarray,
    boxes: ndarray,
    nodes: ndarray,
    reach: float,
    weights: ndarray,
    out: ndarray,
) -> tuple[()]:
    """Write Fᵀ W into these tiles' rows of ``out``, (V, R), which starts as zeros."""
    for tile in range(len(boxes)):
        near, start, stop = _nearby(nodes, boxes[tile], reach), starts[tile], starts[tile + 1]
        if len(near):
            images = _images(nodes, near, _cut(points, start, stop), reach)
            np.dot(images.T, _take_rows(weights, near), out[start:stop])
    return ()


@kernel()
def add_expanded(
    points: ndarray,
    starts: ndarray,
    boxes: ndarray,
    nodes: ndarray,
    reach: float,
    weights: ndarray,
    rows: ndarray,
    total: ndarray,
) -> tuple[()]:
    """Add Fᵀ W to ``total``, in which each voxel has one of the ``rows``."""
    for tile in range(len(boxes)):
        near, start, stop = _nearby(nodes, boxes[tile], reach), starts[tile], starts[tile + 1]
        if len(near):
            images = _images(nodes, near, _cut(points, start, stop), reach)
            add_rows(total, rows[start:stop], np.dot(images.T, _take_rows(weights, near)))
    return ()
