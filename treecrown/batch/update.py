"""Bringing an output up to date: deciding whether there is work, doing it, and publishing it."""

import logging
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import shapely

from treecrown.batch.assemble import assemble
from treecrown.batch.compute import Running, compute
from treecrown.batch.job import Job, relocated
from treecrown.batch.network_choice import (
    Choice,
    choose_network,
    earlier_choice,
    question_of,
    remember_choice,
)
from treecrown.batch.plan import Chooser, Part, Plan, Planner, tell_estimates
from treecrown.batch.publish import Outputs
from treecrown.batch.register.edits import Standing
from treecrown.batch.register.opening import standing_in
from treecrown.batch.squares import Scope
from treecrown.batch.workspace import Workspace
from treecrown.evidence.download import PACKAGED, teacher_is_available
from treecrown.evidence.likelihood import Resources
from treecrown.formats.record import INHERITED, Record, folder_of, params_path, record_path
from treecrown.imagery.mosaic import Mosaic
from treecrown.imagery.raster import Raster
from treecrown.inventory import hand_over
from treecrown.layers import geopackage
from treecrown.layers.writers import tell_caveats
from treecrown.stored import params_text, stored_tables, to_tables
from treecrown.util.files import digest, write_text
from treecrown.version import VERSION

log = logging.getLogger(__name__)


def brought_up_to_date(job: Job, space: Workspace, how: Running) -> tuple[Record, bool]:
    """Return the output's record, and whether anything had to be written."""
    target = job.target
    outputs = Outputs(target, job.previous, space, params=job.request.uses_teacher)
    if not target.overwrite:
        outputs.refuse_foreign()
    if target.fresh:
        space.forget()

    done = None
    if outputs.are_as_recorded() and not (target.fresh or outputs.discards_edits):
        done = job.previous
    unreadable = [error.path for error in job.delivery.failures]
    if (
        done
        and done.content_digest == job.content(unreadable)
        and not _could_improve(done, job, how)
    ):
        return _kept(done, job), False

    planner = _planner(job, space, how)
    plan = compute(planner, job.delivery.rasters, space, how)
    _tell(job, plan)
    same_network = done and done.learnt == (plan.choice and plan.choice.origin)
    if done and same_network and done.content_digest == job.content(list(planner.failures)):
        return _kept(done, job), False

    record = _staged(job, plan, planner, space, outputs)
    outputs.publish(record)
    # A raster that failed tonight may be back tomorrow, with its finished windows.
    if not planner.failures:
        space.keep_only({window.key for part in plan.parts for window in part.windows})
    tell_caveats(target.path, job.crs)
    return record, True


def _planner(job: Job, space: Workspace, how: Running) -> Planner:
    ground = None
    if job.stands and job.target.only_stands:
        ground = shapely.union_all(job.stands.shapes)
    resources = Resources(job.request.options.model, how.jobs)
    on_windows = tuple(measure for measure in job.measures if measure.reads_imagery)
    scope = Scope(job.crs, how.side, resources, ground, on_windows)
    chooser = None
    if job.request.uses_teacher:
        chooser = _chooser(job, scope, space, how.progress)
    planner = Planner(job.request, chooser, scope, space)
    for failure in job.delivery.failures:
        planner.fail(failure)
    return planner


def _could_improve(record: Record, job: Job, how: Running) -> bool:
    """Return True if the run lacked a raster that may be back, or a model that is here now."""
    lacked_model = bool(record.learnt and record.learnt["teacher"] == PACKAGED)
    return bool(record.failed) or (
        lacked_model and teacher_is_available(job.request.options.model, how.progress)
    )


def _chooser(job: Job, scope: Scope, space: Workspace, progress: bool) -> Chooser:
    question = question_of(job.request, job.crs, scope.stands and digest(scope.stands.wkb))
    previous = None
    if not job.target.fresh:
        previous = job.previous

    def choose(mosaics: Sequence[Mosaic]) -> Choice:
        earlier = earlier_choice(question, space, previous, job.target.path)
        choice = choose_network(job.request, mosaics, earlier, question, scope.resources, progress)
        remember_choice(choice, space)
        return choice

    return choose


def _kept(record: Record, job: Job) -> Record:
    if (moved := relocated(record, job)) != record:
        write_text(record_path(job.target.path), moved.to_json())
    return moved


def _tell(job: Job, plan: Plan) -> None:
    if plan.choice:
        params = plan.choice.params
    else:
        params = job.request.params
    tell_estimates(plan.parts, params)
    if plan.choice:
        for line in plan.choice.summary():
            log.info("%s", line)
    if job.request.options.params is not None:
        return
    if plan.choice and not params.on_ladder:
        message = "%s: keeps what its first run learnt. For today's default, pass --fresh."
        log.info(message, job.target.path)
    if job.request.likelihood == INHERITED:
        remedy = "For the teacher, pass --likelihood auto --overwrite."
        log.info("%s: keeps the Gaussian likelihood of its first run. %s", job.target.path, remedy)


def _staged(job: Job, plan: Plan, planner: Planner, space: Workspace, outputs: Outputs) -> Record:
    """Write all the files into the staging folder, and describe them."""
    parts, choice = plan
    content = job.content(list(planner.failures))
    made = assemble(job, plan, space, _standing(job, outputs), content)
    staged = space.staging / job.target.path.name
    options = job.request.options
    params = options.scored(job.request.params)
    if choice:
        params = options.scored(choice.params)
        params_path(staged).write_bytes(params_text(params, choice.summary()).encode())
    model = None
    if options.model:
        model = os.path.abspath(options.model)
    record = Record(
        version=VERSION,
        count=made.count,
        crs=job.crs,
        inputs=[_describe(raster) for part in parts for raster in part.mosaic.rasters],
        failed=[{"path": e.path, "cause": e.cause} for _, e in sorted(planner.failures.items())],
        parameters=stored_tables(params),
        mosaics=[_describe_part(part) for part in parts],
        settings_digest=job.settings,
        content_digest=content,
        files=outputs.staged_checksums(),
        statistics=[vars(row) for row in made.rows],
        likelihood=job.request.likelihood,
        warnings=[doubt.as_warning() for doubt in made.doubts],
        folder=folder_of(job.target.path),
        options=vars(job.reading),
        learnt=choice.origin if choice else None,
        layer_digest=None,
        model=model,
        has_edits=made.has_edits,
        unseen=made.unseen,
        footprint=made.footprint,
    )
    if staged.suffix.lower() != ".gpkg":
        return record
    record = replace(record, layer_digest=geopackage.layer_digest(staged))
    hand_over.complete(staged, record, [doubt.shape for doubt in made.doubts], job.target.points)
    return replace(record, files=outputs.staged_checksums())


def _standing(job: Job, outputs: Outputs) -> Standing:
    """Return what the new layer takes over from the old: its ids, and the edits that are wanted."""
    target = job.target
    wants_edits = target.keep_edits or not target.overwrite
    is_touched = wants_edits and outputs.may_be_edited
    standing = standing_in(target.path, job.previous, job.crs, is_touched)
    if wants_edits:
        return standing
    return Standing(
        np.concatenate([standing.marks, standing.edits.struck]), next_id=standing.next_id
    )


def _describe(r: Raster) -> dict[str, Any]:
    identity = {"mark": r.mark, "sample": r.sample, "parts": r.parts}
    return {"path": r.path, "stamp": r.stamp, "bands": r.layout.roles, "gain": r.gain, **identity}


def _describe_part(part: Part) -> dict[str, Any]:
    if part.params:
        tables = to_tables(replace(part.params, texture=None, elsewhere=None))
    else:
        tables = {}
    effective = {name: tables.get(name) for name in ("radius", "unit", "band", "gaussian")}
    effective["bias"] = part.params and part.params.weights.bias
    return {"rasters": [raster.path for raster in part.mosaic.rasters], **effective}
