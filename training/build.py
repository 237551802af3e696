"""Rebuild the shipped weights: `python -m training DATA [WORK]`. A stopped run resumes in WORK."""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from training.examples import make_shard
from training.pretrain import pretrain
from treecrown.evidence.download import model_file
from treecrown.networks.unet import WEIGHTS
from treecrown.util.threads import keep_freed_memory

SHARDS = {"neon_wide": 6, "neon": 4, "urban": 6, "idtrees": 4, "rendered": 16}
STEPS = {"head": 8000, "student": 14000}


def _one_thread() -> None:
    threadpool_limits(1)
    keep_freed_memory()


def _ship(work: Path, name: str) -> None:
    np.save(WEIGHTS / f"{name}.npy", pretrain(work, name, SHARDS, STEPS[name]).astype(np.float16))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds neon, neon_wide, idtrees and urban")
    parser.add_argument(
        "work", type=Path, nargs="?", default=Path("build/model"), help="for examples and checkpoints"
    )
    parser.add_argument(
        "--hold-out", default="", help="a regular expression for rasters to leave out, such as DELA.*"
    )
    options = parser.parse_args()
    options.work.mkdir(parents=True, exist_ok=True)
    make = partial(make_shard, options.data, model_file(None, True), options.work, held_out=options.hold_out)
    shards = [(source, number) for source, count in SHARDS.items() for number in range(count)]
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn"), _one_thread) as pool:
        list(pool.map(make, *zip(*shards, strict=True)))
        list(pool.map(partial(_ship, options.work), STEPS))
