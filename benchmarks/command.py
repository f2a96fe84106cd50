"""The whole command with its defaults on whole brains with faint nodes, beside another version.

python -m benchmarks.command [--against PYTHON] [--people 36 --nodes 700 --voxel-size 3.5]

PYTHON is the interpreter of an environment that holds the other version. Each version compiles its
kernels on a tiny study first. The repeat is the same command again, with nothing to do. Disk is the
output folder with its work folder, as a multiple of the voxels in the masks as float32.
"""

import argparse
import shutil
import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

from benchmarks.measuring import folder_mb, measure
from bids_tfa.simulation.recovery import match_nodes
from bids_tfa.simulation.study import TRUE_NODES, Design, simulate_study

COMMAND, N_VOLUMES = "bids_tfa.cli.main", 300


def run(python: str, bids: Path, output: Path, n_nodes: object) -> dict[str, float]:
    arguments = bids, output, "group", "--n-nodes", n_nodes
    first, repeat = (measure(COMMAND, *arguments, python=python) for _ in range(2))
    n_voxels = sum(np.count_nonzero(nib.load(one).dataobj) for one in bids.rglob("*mask.nii.gz"))
    nodes = pd.read_table(bids / TRUE_NODES), pd.read_table(next(output.rglob("*_dseg.tsv")))
    match = match_nodes(*(one[key].to_numpy() for one in nodes for key in (list("xyz"), "width")))
    tables = map(pd.read_table, output.glob("group/*_desc-summary_decoding.tsv"))
    accuracies = (table.query("mixing == 0.5")["accuracy"].item() for table in tables)
    return {
        "seconds": first.seconds,
        "CPU seconds": first.cpu_seconds,
        "peak MB": first.peak_mb,
        "repeat seconds": repeat.seconds,
        "disk": folder_mb(output) / (4 * N_VOLUMES * n_voxels / 2**20),
        "K": len(nodes[1]),
        "nodes missed": match.n_missed,
        "decoding %": 100 * next(accuracies, np.nan),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--against", metavar="PYTHON")
    parser.add_argument("--people", type=int, default=16)
    parser.add_argument("--nodes", type=int, default=300)
    parser.add_argument("--voxel-size", type=float, default=3)
    parser.add_argument("--k", nargs="+", choices=["given", "chosen"], default=["given", "chosen"])
    args = parser.parse_args()
    versions = {"this": sys.executable} | ({"other": args.against} if args.against else {})
    with tempfile.TemporaryDirectory() as name:
        tiny, bids, output = (Path(name, part) for part in ("tiny", "bids", "out"))
        simulate_study(tiny, Design(8, 150, 8, voxel_size=8))
        simulate_study(bids, Design(args.people, N_VOLUMES, args.nodes, args.voxel_size))
        for python in versions.values():
            for n_nodes in 8, "auto":
                measure(COMMAND, tiny, output, "group", "--n-nodes", n_nodes, python=python)
            shutil.rmtree(output)
        for how in args.k:
            results, n_nodes = {}, "auto" if how == "chosen" else args.nodes
            for version, python in versions.items():
                results[version] = run(python, bids, output, n_nodes)
                shutil.rmtree(output)
            table = pd.DataFrame(results)
            if args.against:
                table["other / this"] = table["other"] / table["this"]
            print(f"K {how}\n{table.round(2)}", flush=True)


if __name__ == "__main__":
    main()
