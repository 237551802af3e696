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
from treecrown.learn.download import model_file
from treecrown.model.unet import WEIGHTS
from treecrown.util.threads import keep_freed_memory

SHARDS = {"neon": 5, "urban": 3, "rendered": 20}
STEPS = {"head": 8000, "student": 12000}


def _one_thread() -> None:
    threadpool_limits(1)
    keep_freed_memory()


def _ship(work: Path, name: str) -> None:
    np.save(WEIGHTS / f"{name}.npy", pretrain(work, name, SHARDS, STEPS[name]).astype(np.float16))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds neon/learn and urban/learn")
    parser.add_argument(
        "work", type=Path, nargs="?", default=Path("build/model"), help="for examples and checkpoints"
    )
    options = parser.parse_args()
    options.work.mkdir(parents=True, exist_ok=True)
    make = partial(make_shard, options.data, model_file(None, True), options.work)
    shards = [(source, number) for source, count in SHARDS.items() for number in range(count)]
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn"), _one_thread) as pool:
        list(pool.map(make, *zip(*shards, strict=True)))
        list(pool.map(partial(_ship, options.work), STEPS))


if __name__ == "__main__":
    main()
