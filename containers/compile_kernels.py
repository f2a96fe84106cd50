"""Compile the kernels into the image. The Dockerfile runs this; see ``runtime/shipped.py``.

Every model is run on a tiny input, which shows what types each kernel is called with. Other levels
are compiled from that list without being run, so the builder's processor need not have them.
"""

import importlib
import os
import pickle
import subprocess
import sys
import tempfile
import uuid
import warnings
from pathlib import Path

from bids_tfa.runtime import shipped
from bids_tfa.runtime.environment import set_environment


def exercise(folder: Path) -> None:
    import numpy as np

    from bids_tfa import GCLDA, TFA, TLSA
    from bids_tfa.cli.main import analyse
    from bids_tfa.formats.volumes import write_volumes
    from bids_tfa.preprocessing.grids import Grid
    from bids_tfa.simulation.literature import simulate_literature
    from bids_tfa.simulation.study import Design, simulate_study
    from bids_tfa.simulation.task import simulate_task

    simulate_study(folder / "bids", Design(n_people=8, n_volumes=80, n_nodes=4, voxel_size=12))
    flags = ["--n-nodes-grid", "3", "4", "--window", "30", "--group-by", "group", "--nprocs", "1"]
    analyse([str(folder / "bids"), str(folder / "out"), "group", *flags])
    solid = np.ones((8, 8, 8), bool)  # so coarse a brain is stored in another way than real ones
    grid = Grid(solid.shape, np.eye(4))
    write_volumes(folder / "solid.nii.gz", np.ones((2, solid.size), np.float32), solid, grid, 1)
    warnings.simplefilter("ignore")  # such short chains do not converge
    task = simulate_task(0, n_people=2, n_nodes=2, n_images=40, shape=(10, 10, 2))
    TFA(2, random_state=0).fit(task.data[0], task.coords)
    TLSA(2, n_draws=100, random_state=0).fit(task.data, task.coords, [task.labels] * 2)
    corpus = simulate_literature(n_topics=2, n_studies=20)
    GCLDA(n_topics=2, n_iter=5, random_state=0).fit(corpus.peaks, corpus.counts)


def compiled_signatures() -> dict[tuple[str, str], list[object]]:
    """Return the types that each kernel was compiled for, by its module and name."""
    from numba.core.dispatcher import Dispatcher

    return {
        (name, attribute): value.signatures
        for name, module in list(sys.modules.items())
        if name.startswith("bids_tfa.")
        for attribute, value in vars(module).items()
        if isinstance(value, Dispatcher) and value.py_func.__module__ == name
    }


def compile_listed(listing: Path) -> None:
    for (module, name), signatures in pickle.loads(listing.read_bytes()).items():
        for signature in signatures:
            getattr(importlib.import_module(module), name).compile(signature)


def main() -> None:
    if not (runnable := shipped.levels_of(shipped.host_features())):
        print("This processor has none of the levels, so kernels are compiled at their first use.")
        return
    build = uuid.uuid4().hex[:12]  # keeps copies from different images apart
    folders = {level: shipped.KERNELS / f"{level}_{build}" for level in shipped.LEVELS}
    os.environ.update(shipped.variables(runnable[0], folders.pop(runnable[0])))
    set_environment()
    with tempfile.TemporaryDirectory() as name:
        exercise(Path(name))
        (listing := Path(name, "signatures")).write_bytes(pickle.dumps(compiled_signatures()))
        for level, folder in folders.items():
            environment = os.environ | shipped.variables(level, folder)
            subprocess.run([sys.executable, __file__, listing], env=environment, check=True)


if __name__ == "__main__":
    compile_listed(Path(sys.argv[1])) if sys.argv[1:] else main()
