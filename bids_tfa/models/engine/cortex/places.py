"""From the coordinates that the models see back to the brain."""

from dataclasses import dataclass

import numpy as np

from bids_tfa.models.engine.cortex.geometry import HEMISPHERES, domain_of
from bids_tfa.models.engine.cortex.meshes import Mesh, hemisphere
from bids_tfa.models.engine.nodes import Nodes
from bids_tfa.models.engine.rbf import node_images


@dataclass(frozen=True)
class Places:
    """Where K nodes lie. A node in the volume has the ``hemi`` "" and the ``vertex`` −1.

    ``nodes`` has anatomical centres, and widths in mm² of cortex.
    """

    nodes: Nodes
    hemi: np.ndarray
    vertex: np.ndarray


def anatomical(points: np.ndarray, mesh: Mesh | None) -> np.ndarray:
    """Return (N, 3) points with those on a sphere moved to the template's midthickness."""
    moved, domains = np.array(points, np.float64), domain_of(points)
    for hemi, domain in HEMISPHERES.items():
        if mesh and (own := domains == domain).any():
            half = hemisphere(mesh, hemi)
            moved[own] = half.interpolate(half.anatomy, points[own])
    return moved


def locate(nodes: Nodes, mesh: Mesh | None) -> Places:
    """Return the nodes' places.

    The sphere stretches the cortex unevenly. So a width is scaled by the ratio of the areas that
    the node covers on the cortex and on the sphere, and its FWHM is that of a disc as large.
    """
    hemis, vertices = np.full(len(nodes), ""), np.full(len(nodes), -1)
    widths, domains = np.array(nodes.widths, np.float64), domain_of(nodes.centers)
    for hemi, domain in HEMISPHERES.items():
        if mesh is None or not (own := np.flatnonzero(domains == domain)).size:
            continue
        half = hemisphere(mesh, hemi)
        hemis[own], vertices[own] = hemi, half.tree.query(nodes.centers[own])[1]
        least = float(np.median(half.sphere_areas))  # a smaller node may touch no vertex
        for node in own:
            sized = Nodes(nodes.centers[[node]], np.maximum(widths[[node]], least))
            image = node_images(sized, half.coords)[0]
            # Not by BLAS, whose sums depend on its number of threads.
            widths[node] *= np.sum(image * half.areas) / np.sum(image * half.sphere_areas)
    return Places(Nodes(anatomical(nodes.centers, mesh), widths), hemis, vertices)
