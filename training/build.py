"""Rebuild the shipped weights: `python -m training DATA [WORK]`. A stopped run resumes in WORK."""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from training.examples import make_shard
from training.general_look import general_look
from training.pretrain import pretrain
from treecrown.evidence.download import model_file
from treecrown.networks.unet import WEIGHTS, packaged
from treecrown.util.threads import keep_freed_memory

SHARDS = {"neon_more": 8, "neon_wide": 3, "neon": 3, "urban": 7, "idtrees": 5, "oil_palm": 3}
SHARDS |= {"open": 4, "forest": 3, "orchard": 4, "saplings": 1, "plain": 3, "barren": 3, "grove": 6}
STEPS = {"head": 38000, "student": 50000}
PRIMING_STEPS = 18000
REFINING_STEPS = 8000
_REFINED_SHARE = 0.35  # with more of the refinement, it scores less in towns and old groves


def _one_thread() -> None:
    threadpool_limits(1)
    keep_freed_memory()


def _train(work: Path, name: str) -> None:
    np.save(WEIGHTS / f"{name}.npy", pretrain(work, name, SHARDS, STEPS[name]).astype(np.float16))


def _prime_student(work: Path) -> None:
    """The student goes on learning, now from the head as well as from the labels."""
    primed = pretrain(work, "primed", SHARDS, PRIMING_STEPS, packaged("student"), packaged("head"))
    np.save(WEIGHTS / "primed.npy", primed.astype(np.float16))


def _refine_head(work: Path, start: Path) -> None:
    """Ship a weighted mean of a head and its refinement. That keeps more of what it knew."""
    first = np.load(start / "head.npy").astype(np.float32)
    refined = pretrain(work, "head", SHARDS, REFINING_STEPS, first.copy())
    mean = first + _REFINED_SHARE * (refined - first)
    np.save(WEIGHTS / "head.npy", mean.astype(np.float16))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds the training sets")
    parser.add_argument(
        "work",
        type=Path,
        nargs="?",
        default=Path("build/model"),
        help="for examples and checkpoints",
    )
    parser.add_argument(
        "--hold-out",
        default="",
        help="a regular expression for rasters to leave out, such as DELA.*",
    )
    parser.add_argument(
        "--start", type=Path, help="a folder with a head.npy to refine; the student then stays"
    )
    options = parser.parse_args()
    options.work.mkdir(parents=True, exist_ok=True)
    make = partial(
        make_shard, options.data, model_file(None, True), options.work, held_out=options.hold_out
    )
    shards = [(source, number) for source, count in SHARDS.items() for number in range(count)]
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn"), _one_thread) as pool:
        list(pool.map(make, *zip(*shards, strict=True)))
        if options.start:
            pool.submit(_refine_head, options.work, options.start).result()
        else:
            list(pool.map(partial(_train, options.work), STEPS))
        pool.submit(_prime_student, options.work).result()
    np.save(WEIGHTS / "features.npy", general_look(options.work, SHARDS).astype(np.float16))
