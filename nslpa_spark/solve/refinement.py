"""The course of a refined trial.

A *draft* is a first solution from nothing: small groups are contracted, and then moved and merged. A cold trial starts
from it, and a warm one from the earlier result. Both then move single vertices and merge communities in turn, until
neither raises the objective.

Moves and merges never divide a community, so an earlier result could only coarsen. Each merge therefore looks at the
*parts* into which the draft's borders cut the communities. The draft depends only on the graph and the options, and
cold and warm trials stop at the same fixed points. So a result stays as it is when it comes back as the earlier one.

A draft in which many vertices would move is *rough*. It says too little of what a cold trial reaches, so it is first
refined to the end.

Each round passes over the graph several times. So the work on a large graph *pauses* after its first survey, and the
rounds are made on the much smaller graph of `cores`. Another survey then checks their result. A rough draft has too
many moves left for that.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from nslpa_spark.kernels.division import divided_where_it_gains
from nslpa_spark.kernels.jit import Array
from nslpa_spark.kernels.levels import climb_with_cuts, flooded_if_stuck, move_and_merge
from nslpa_spark.kernels.partition import Partition
from nslpa_spark.kernels.superstep import Labelling, Rule
from nslpa_spark.objective import ConstantPotts
from nslpa_spark.report import Superstep
from nslpa_spark.runtime.exchange import Messages
from nslpa_spark.solve.assignment import Assignment, Work, keeping
from nslpa_spark.solve.by_community import marked_as_large, solved_apart
from nslpa_spark.solve.contraction import arcs_inside, flattened, multilevel
from nslpa_spark.solve.cores import cores_of
from nslpa_spark.solve.parts import draft_of, solved_on, warn_if_cut_short
from nslpa_spark.solve.trees import along_trees

OPENING_SUPERSTEPS = 4  # of the sweep that forms small groups; merging and the later sweeps mend what is left
POTTS_OPENING_SUPERSTEPS = 2
LEVEL_SUPERSTEPS = 8  # on a graph of communities that does not fit one task
ROUGH = 0.005  # of the vertices, moved by one superstep. Refining the draft gains about half that in modularity
COLD_TOLERANCE = 0.009  # of the relative score: communities that stay further behind a new solution give way to it
_ROUNDING = 1e-13  # likewise


def refine_cold(start: Assignment, work: Work, opening: Rule, rule: Rule) -> Assignment:
    """Return labels that no move or merge improves under `rule`, if `work` ends converged."""
    draft = _drafted(start, work, opening, rule)
    if start.partitions == 1:
        return draft
    survey = len(work.log)
    labels, is_settled = _move(draft, work, rule, pauses_within=ROUGH)
    return _until_stable(labels, is_settled, work, rule, None if _is_rough(draft, work.log[survey:]) else draft)


def refine_warm(start: Assignment, work: Work, rule: Rule, draft: Assignment | None = None) -> Assignment:
    """Do the same from earlier labels. Without a draft from `draft_for`, no community is cut."""
    if draft is not None and start.partitions > 1:
        # Cuts and merges make vertices move, so making them first usually spares a round of passes over the graph.
        # It also places the new vertices, which on their own would draw old ones out of their communities.
        # The earlier labels have not caught up with the graph yet, so it is too soon to compare them with the draft.
        start = _reconsider(start, draft, work, rule, may_replace=False)
    labels, is_settled = _move(start, work, rule, pauses_within=0 if draft is None else 1)
    if start.partitions == 1 and draft is None:  # the task has made the merges too
        return labels
    return _until_stable(labels, is_settled, work, rule, draft)


def draft_for(start: Assignment, aside: Work, opening: Rule, rule: Rule) -> Assignment:
    """Return the draft for a warm trial from `start`: the one with which `refine_cold` ends."""
    with keeping(start) as kept:
        draft = _drafted(start.singletons(), aside, opening, rule)
        if start.partitions > 1 and _is_rough(draft, draft.first_superstep(aside, rule)):
            draft = refine_warm(draft, aside, rule)
        kept.append(draft := draft.with_fixed_of(start) if start.has_fixed else draft)
    warn_if_cut_short(start, aside)
    return draft


def sketched(groups: Assignment, work: Work, rule: Rule) -> Assignment:
    """Return a quick solution on a graph of small groups, which may leave some moves and merges."""
    if groups.partitions == 1:
        return groups.solved(work, rule, partial(climb_with_cuts, climbs=1))
    return _merge(groups, work, rule, is_draft=True)


def _drafted(start: Assignment, work: Work, opening: Rule, rule: Rule) -> Assignment:
    """In one partition, no move or merge improves the draft."""
    with keeping(start) as kept:
        groups = small_groups(start, work, opening)
        if start.partitions == 1:
            draft = groups.solved(work, rule, partial(move_and_merge, splits_first=True))
        else:
            draft = _merge(groups, work, rule, is_draft=True)
            if isinstance(rule.objective, ConstantPotts) and not start.has_fixed:
                draft = _merge(_divided_again(draft, rule), work, rule, is_draft=True)
        kept.append(draft)
    return draft


def _divided_again(draft: Assignment, rule: Rule) -> Assignment:
    """Solve each community anew in a task. One group that is wrong spoils a small community, and no merge mends it."""
    marked, arcs = marked_as_large(draft.connected(), most=2, least_arcs=0, most_arcs=draft.room)
    return solved_apart(marked, arcs, partial(_divide, rule)) if arcs else marked


def _divide(rule: Rule, graph: Partition, found: Labelling, _: Labelling) -> Array:
    return divided_where_it_gains(graph, found.labels, rule)


def _is_rough(draft: Assignment, log: list[Superstep]) -> bool:
    """`log` begins with the first superstep from the draft, unless none was left."""
    return bool(log) and log[0].changes > ROUGH * draft.graph.vertices


def _until_stable(first: Assignment, is_settled: bool, work: Work, rule: Rule, draft: Assignment | None) -> Assignment:
    """Merge and move in turn, from what `_move` has returned."""
    labels = first
    while work.converged or work.is_paused:
        with keeping(labels) as kept:
            if draft is None:
                merged = _merge(labels, work, rule)
            elif work.is_paused:
                merged = _settled_on_cores(labels, draft, work, rule)
            else:
                merged = _reconsider(labels, draft, work, rule)
            if merged is labels and is_settled:
                break
            after, is_settled = _move(merged, work, rule)
            kept.append(after)
        # If nothing has moved or come apart, the parts are those with which `_improve` has ended.
        has_final_parts = draft is not None and labels.partitions > 1 and not work.left_parts_unfinished
        is_stable = is_settled and (merged is labels or has_final_parts)
        if labels is not first and labels is not after:  # the first may be the caller's
            labels.release()
        labels = after
        if is_stable:
            break
    return labels


def small_groups(start: Assignment, work: Work, opening: Rule) -> Assignment:
    """Follow the trees. Sweep instead in one partition, and where the trees would leave a large graph nearly whole."""
    if isinstance(opening.objective, ConstantPotts):  # trees would be as large as its communities
        return start.propagated(work, opening, POTTS_OPENING_SUPERSTEPS)
    checkpoints = start.context.checkpoints
    resumes_sweep = checkpoints is not None and checkpoints.has(work.next_propagation)
    if start.partitions > 1 and not resumes_sweep:
        trees, count = along_trees(start, opening)
        if 2 * count <= start.count or start.fits_one_task:
            work.propagations += 1  # the first one's checkpoint is always the sweep's
            work.changes += start.count - count
            return trees
    return start.propagated(work, opening, OPENING_SUPERSTEPS)


def _move(start: Assignment, work: Work, rule: Rule, pauses_within: float = 0) -> tuple[Assignment, bool]:
    """Return connected labels, and whether they are known to have no active vertex. Any change shifts the volumes.

    The work on a large graph pauses after a survey that moves some vertices, up to the share `pauses_within`.
    """
    if start.partitions == 1:
        return start.solved(work, rule, move_and_merge), True
    before, may_pause = work.changes, not start.fits_one_task and work.supersteps_left > 1
    after = start.propagated(work, rule, work.supersteps_left, pauses_within * start.graph.vertices if may_pause else 0)
    return after, work.changes == before and after.count == start.count


def _merge(
    labels: Assignment, work: Work, rule: Rule, is_draft: bool = False, inside: Assignment | None = None
) -> Assignment:
    """Merge labels where that raises the objective, level by level, or return `labels` if it does nowhere.

    With `inside`, labels merge only within its communities.
    """

    def merge(level: Assignment, depth: int) -> tuple[Assignment, bool]:
        if level.partitions == 1:
            return level.solved(work, rule, _draft_whole if is_draft else move_and_merge), False
        skips_survey = is_draft and not level.has_fixed  # nearly all will move
        before = work.changes
        moved = (level.singletons() if skips_survey else level).propagated(work, rule, LEVEL_SUPERSTEPS)
        return moved, work.changes > before and moved.count < level.count and work.supersteps_left > 0

    before = work.changes
    levels = multilevel(labels, merge, lambda _, depth: arcs_inside(inside) if inside and not depth else None)
    return flattened(levels) if work.changes > before else labels


def _draft_whole(whole: Partition, state: Labelling, rule: Rule) -> tuple[Labelling, int]:
    climbed, moves = climb_with_cuts(whole, state, rule)
    drafted = flooded_if_stuck(whole, climbed, rule)
    return drafted, moves + (drafted is not climbed)


def _reconsider(labels: Assignment, draft: Assignment, work: Work, rule: Rule, may_replace: bool = True) -> Assignment:
    """Merge, cut or replace the communities on the graph of their parts, or return `labels` if nothing gains."""
    with labels.context.progress.phase("merge", "cut and merge the communities"):
        parts = labels.intersection(draft)
        solved, changes = solved_on(parts, labels, draft, work, partial(_improve, rule, may_replace))
        work.changes += changes
        return parts.projected_from(solved) if changes else labels


def _settled_on_cores(labels: Assignment, draft: Assignment, work: Work, rule: Rule) -> Assignment:
    """Make the rounds of moves, cuts and merges on the graph of cores, and return connected labels."""
    cores = cores_of(labels, draft)
    with labels.context.progress.phase("merge", "move, cut and merge on the graph of cores"):
        solved, has_final_parts = solved_on(cores, labels, draft, work, partial(_settle, rule))
        work.left_parts_unfinished |= not has_final_parts
        return replace(cores.projected_from(solved), lacks_only_sums=True)


def _settle(rule: Rule, work: Work, communities: Assignment) -> tuple[Messages, bool]:
    """Return connected labels for the graph of cores, and whether `_reconsider` would leave them as they are.

    The draft does not replace them here, since they may still catch up with it by moves on the whole graph.
    """
    labels, draft = communities, draft_of(communities)
    if labels.partitions > 1:  # the moves are left to the whole graph
        return _reconsider(labels, draft, work, rule, may_replace=False).connected().labels, False
    # A core that moved alone would gain little, and take many vertices out of their earlier community.
    moving = replace(rule, holds_groups=True)
    while True:
        moved = labels.solved(work, moving, move_and_merge)
        if (labels := _reconsider(moved, draft, work, rule, may_replace=False)) is moved:
            return labels.labels, _reconsider(labels, draft, work, rule) is labels


def _improve(rule: Rule, may_replace: bool, work: Work, communities: Assignment) -> tuple[Messages, int]:
    """Return the best labels for the parts, and a count of changes that is 0 if those are as they were."""
    # Merge whole communities.
    best = _merge(communities, work, rule)
    changes, score = work.changes, best.relative_score()

    # Take each community apart, and merge its parts again as far as that gains.
    if communities.count < communities.graph.vertices:
        cut = _merge(communities.singletons().with_fixed_of(communities), work, rule, inside=communities)
        if (cuts := cut.count - communities.count) > 0:
            cut = _merge(cut, work, rule)
            if (gained := cut.relative_score()) > score + _ROUNDING:
                best, changes, score = cut, changes + cuts, gained

    # Go on from the draft instead. Moving parts lets it take over what the communities do better.
    draft = draft_of(communities)
    if may_replace:
        rival = refine_warm(draft, work, rule)
        if rival.relative_score() > score + COLD_TOLERANCE:
            best, changes = rival, communities.graph.vertices

    # Other communities have other parts. Finding those here spares a pass over the whole graph.
    if changes and work.supersteps_left:
        best = _reconsider(best, draft, work, rule, may_replace)
    return best.labels, changes
