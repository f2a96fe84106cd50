"""How much of each node a mask holds, and so whether the node is measured there.

A node's squared image, exp(−2 ‖r − centre‖² / width), is a Gaussian with a standard deviation of
√width / 2. Its share in a mask is the sum over the voxels of its integral over each, which factors
into the grid's three axes. Integrals, unlike values at voxels' centres, agree between grids.
"""

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from bids_tfa.models.engine.cortex.layout import Grayordinates
from bids_tfa.models.engine.nodes import Nodes
from bids_tfa.models.engine.rbf import node_images
from bids_tfa.models.engine.tiles import point_spacing

LEAST_REACH = 0.1  # of a node's peak, at the nearest voxel
LEAST_COVERAGE = 0.25  # of the usual share; there, noise in the node's activity has doubled
USUAL_QUANTILE = 0.75  # so that most people may lack a node, and a few have too wide a mask


def mask_shares(nodes: Nodes, mask: np.ndarray, affine: np.ndarray) -> np.ndarray:
    """Return the share of each node's squared image that lies in a 3D mask, (K,)."""
    inverse = np.linalg.inv(affine)
    centers = nodes.centers @ inverse[:3, :3].T + inverse[:3, 3]
    spreads = np.sqrt(nodes.widths)[:, None] / 2 / np.linalg.norm(affine[:3, :3], axis=0)
    x, y, z = (
        np.diff(special.ndtr((np.arange(size + 1) - 0.5 - center[:, None]) / spread[:, None]))
        for size, center, spread in zip(mask.shape, centers.T, spreads.T, strict=True)
    )
    by_line = (x @ mask.reshape(len(mask), -1).astype(float)).reshape(len(x), *mask.shape[1:])
    return (y[:, None] @ by_line @ z[:, :, None]).ravel()


def cortex_shares(nodes: Nodes, mask: np.ndarray, layout: Grayordinates) -> np.ndarray:
    """Return the same for a mask of grayordinates, as a share of what lies in the brain."""
    shares, lacking = np.ones(len(nodes)), layout.is_brain & ~mask.ravel()
    if not lacking.any():
        return shares
    gaps = KDTree(layout.coords[lacking]).query(nodes.centers)[0]
    brain, held = layout.coords[layout.is_brain], ~lacking[layout.is_brain]
    for node in np.flatnonzero(gaps**2 < 2 * nodes.widths):
        squares = node_images(Nodes(nodes.centers[[node]], nodes.widths[[node]] / 2), brain)[0]
        shares[node] = squares[held].sum() / max(squares.sum(), 1e-300)
    return shares


def usual_shares(shares: np.ndarray) -> np.ndarray:
    """Return what a sound mask holds of each node, from the (people, K) shares of a study.

    A node at the edge of the brain, or of a region, is far from whole in anyone's mask.
    """
    return np.quantile(shares, USUAL_QUANTILE, axis=0, method="higher")


def unreached(nodes: Nodes, coords: np.ndarray, least: float = LEAST_REACH) -> np.ndarray:
    """Mark the nodes whose height is below ``least`` at all the (V, 3) voxels, (K,)."""
    gaps = KDTree(coords, balanced_tree=False).query(nodes.centers)[0]
    outside = np.exp(-(gaps**2) / nodes.widths) < least
    if outside.any():  # a very small node may only lie between voxels
        outside &= gaps > point_spacing(coords)
    return outside
