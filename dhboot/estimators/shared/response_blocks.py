"""Very many responses, or a few with very many columns, a block of parameters at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Floats, Ints, power_of_two, slices
from dhboot.contracts.draws import Draws
from dhboot.contracts.passes import Passes
from dhboot.contracts.records import Block, Estimate, ParameterBlocks, Replay, Replicates
from dhboot.contracts.request import Request
from dhboot.contracts.targets import Targets
from dhboot.contracts.tiles import Selection
from dhboot.estimators.base import MAX_RESPONSES_IN_TURN, Estimator, Fit, Job
from dhboot.estimators.shared.columnwise import Blockwise, ColumnwiseFit, Conditional, Visit
from dhboot.estimators.shared.responses import SharedDraws, fit_each
from dhboot.schemes.base import Scheme

#: A block has at least this many responses, and its parts a multiple of this many parameters.
_GROUP = 64


def fit_estimator(
    estimator: Estimator, data: Passes, request: Request, visit: Visit | None = None
) -> tuple[Estimate, Fit]:
    """As a whole, or else a block of its parameters at a time."""
    several, own = request.responses is not None, None
    if not ((several or estimator.by_column) and estimator.goes_by_blocks(data.layout, request)):
        return fit_each(estimator, data, request) if several else estimator.fit(data, request)
    if isinstance(estimator, Conditional):
        plan = estimator.for_blocks(data, request)
    elif several:
        plan, own = Blockwise(estimator, None), replace(request, responses=None)
    else:
        plan = Blockwise(estimator, request.choose(request.columns).positions)
    if own is None:
        names = Targets(len(request.columns), plan.positions).names(request.columns)
    else:
        parameters = estimator.names(request.columns)
        names = request.choose(parameters).names(parameters)
    fields = (plan, len(names), request.seed)
    fit = ResponseBlocks(*fields, own) if several else ColumnwiseFit(*fields)
    return (visit or ColumnwiseFit.estimate)(fit, data, request.crossed(names)), fit


def fit_in_task(estimator: Estimator, data: Passes, request: Request) -> tuple[Estimate, Fit]:
    if request.responses is None:
        return estimator.fit(data, request)
    many = data.layout.n_responses > MAX_RESPONSES_IN_TURN and data.fits_in_task
    return (many and estimator.fit_at_once(data, request)) or fit_each(estimator, data, request)


@dataclass(frozen=True)
class ResponseBlocks(ColumnwiseFit):
    """`count` is the number of each response's parameters."""

    #: Of one response, if its columns are fitted together.
    request: Request | None = None

    def blocks(self, data: Passes, replicates: int) -> list[Block]:
        """A task reads its columns once, and takes the responses in parts that it has room for."""
        k, each = self.count, min(8 * data.layout.n_rows, data.budget // 256) + 40 * replicates
        size, across = power_of_two(min(data.budget // 2 // each, 4096)), [slice(0, k)]
        if self.request is None and k > _GROUP:
            whole = k - k % _GROUP
            across = slices(whole, size) + [slice(whole, k)] * (whole < k)
        blocks = []
        for span in across:
            step = power_of_two(size // (span.stop - span.start))
            # Parts set the chunks of a store, so all but the last must have a common size.
            step = max(step, _GROUP) if len(across) > 1 and span.stop % _GROUP else step
            for group in slices(data.layout.n_responses, max(step, _GROUP)):
                responses, own = np.r_[group], np.r_[span]
                places = (k * responses[:, None] + own).reshape(len(responses), -1)
                parts = [
                    Block(places[part].ravel(), Selection(slice(None), part))
                    for part in slices(len(responses), step)
                ]
                chosen = Selection(self._columns(span), group)
                blocks.append(Block(places.ravel(), chosen, span, parts))
        return blocks

    def named(self, block: Block, names: Any) -> Block:
        columns, responses = names.columns[block.payload], names.responses[block.columns.responses]
        parts = [replace(p, payload=(columns, responses[p.columns.responses])) for p in block.parts]
        return replace(block, payload=(columns, responses), parts=parts)

    def _columns(self, span: slice) -> slice | Ints:
        return self.plan.columns(span) if self.request is None else slice(None)

    def _request(self, data: Passes, names: Sequence[str] = ()) -> Request:
        return self.request or super()._request(data, names)

    def of_block(self, data: Passes, names: Any = None) -> tuple[Estimate, Fit]:
        columns, responses = names or ((), [""] * data.layout.n_responses)
        request = replace(self._request(data, columns), responses=responses)
        return fit_in_task(self.plan.estimator, data, request)

    def first_response(self, data: Passes) -> tuple[Passes, Any]:
        """With the fewest columns."""
        few = data.select(Selection(self._columns(slice(1)), slice(1)))
        fit = self.plan.estimator.fit(few, replace(self._request(few), responses=[""]))[1]
        return fit.attach(few), fit

    def first_influences(self, data: Passes, rows: int) -> tuple[Floats, bool]:
        few, fit = self.first_response(data)
        return fit.first_influences(few, rows)[0], False

    def by_response(self, data: Passes, work: Any, *args: Any) -> list[Any]:
        return list(chain(*self._each(data, self.blocks(data, 0), "by_response", work, *args)))

    def prepare(self, data: Passes, scheme: Scheme, seed: int) -> Draws:
        few, fit = self.first_response(data)
        first = fit.prepare(few, scheme, seed)
        draws = SharedDraws(scheme, seed, first, notes=first.notes, tuning=first.tuning)
        if self.request is None or not scheme.passes:  # then the responses do not set the scale
            return replace(draws, scale=first.scale)
        blocks = self.blocks(data, 0)
        scale, df = data.over_blocks(self._scales, blocks, scheme, seed, label="Variances")
        return replace(draws, scale=scale, df=df)

    def _scales(self, data: Passes, _: Block, scheme: Scheme, seed: int) -> tuple[Any, Any]:
        draws = self.of_block(data)[1].prepare(data, scheme, seed)
        return draws.scale, draws.df

    def resample(self, data: Passes, job: Job) -> Replicates | ParameterBlocks:
        return super().resample(data, replace(job, draws=replace(job.draws, scale=1.0, df=None)))

    def replay(self, data: Passes, draws: Draws, b: int) -> Replay:
        groups = slices(data.layout.n_responses, 1024)
        blocks = [Block(None, Selection(self._columns(slice(1)), group)) for group in groups]
        each = self._each(data, blocks, "replay", draws, b)
        return Replay(np.hstack([own.y for own in each]), each[0].weights)

    def covariance(self, data: Passes) -> Floats:
        few = data.select(self._columns(slice(None)))
        request = replace(self._request(few), responses=[""] * data.layout.n_responses)
        return fit_each(self.plan.estimator, few, request)[1].covariance(few)
