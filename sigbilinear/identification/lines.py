"""Lines of ever larger models, and how they share the work.

A line is a generator that pauses often. The next piece of work goes to the line that has had least for its results, so
the search can be stopped anywhere, and has then spent most on what validates best.
"""

import math
from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import torch

from sigbilinear.identification import budget, record
from sigbilinear.identification.candidate import Candidate
from sigbilinear.identification.fitting.trial import Recipe
from sigbilinear.identification.judging.validation import EXACT, overall
from sigbilinear.identification.record import Entry
from sigbilinear.identification.search import GAIN, HOPELESS, TEACHES, Search
from sigbilinear.identification.starts import closed_form, growth
from sigbilinear.identification.starts.designs import Design

_MISSES, _IDLE_CHAINS = 2, 4  # in a row, that end a chain of growing models and a line of such chains
_OVERFITS = 2.0  # times the error of the fit: one miss ends the chain of a model whose held-out error is above this
_ROOTS = 3  # starts that a line's chains begin from
_SHORT_GROWTH, _LONG_GROWTH = (1.3, 2.2), (2.0, 3.5)  # of a bilinear model's order, on short and on long data
_ADDED_SIGNALS = {False: 3, True: 1}  # at least; one that multiplies the states brings many more parameters
_MODEST = 0.5  # this often the first signals are fewer and get no spare state: one may be all that the plant has
_NEARLY_WHOLE, _ORDER_GROWTH = 64, 1.5  # a signature is reported as balanced to so many states, and cut in such steps
_GREED, _MOST_NEGLECT = 3, 20.0  # a line's share of the work falls with this power of its error, but only so far
_HEARING, _LONGEST_HEARING = 2.5e-4, 2.0  # effort for each fitted row, and in all, before a line's error counts

# A line's share of the work is divided by its handicap.
_ASIDE = 2.0  # for a line that is not the likeliest to win
_COSTLY = 3.0  # for continuous time on long steps, which takes some ten times the work, and for teachers


@dataclass(eq=False)
class _Line:
    """`error` is the lowest of its validated models. A step may give a `promise`: its guess for one that is to come."""

    steps: Iterator[float | None]
    handicap: float
    teaches: bool = False
    spent: float = 0.0
    error: float = math.inf
    promise: float = math.inf


def _chains(search: Search, stage: str, roots: list[Entry], grown: Callable[[Candidate], Candidate]) -> Iterator[None]:
    """Grow a model for as long as that gains, then begin again: first from the first root, then from any.

    After a fit that gains nothing, it turns from the data to a teacher's lessons, or back. Lessons cost more and cure
    no lack of states, so a model that gained by them and can still grow returns to the data.
    """
    idle, lowest, horizons, parent = 0, math.inf, search.horizons(), roots[0]
    horizon = parent.recipe.horizon if parent.recipe else horizons[-1]
    taught = False
    while idle < _IDLE_CHAINS:
        misses = 0
        while misses < _MISSES:
            recipe, child = Recipe(horizon, search.fitter.first_ridge(parent.model, parent.recipe)), None
            with suppress(torch.linalg.LinAlgError):  # a degenerate model is one more miss
                child = yield from search.trial(stage, grown(parent.model), recipe, parent, taught)
            if child and child.error < GAIN * parent.error:
                misses, taught = 0, taught and child.model.order == search.options.max_order
            else:
                overfits = not parent.model.is_linear and parent.error > _OVERFITS * overall(parent.model.noise)
                misses, horizon = _MISSES if overfits else misses + 1, min(horizons[-1], 4 * horizon)
                taught = not taught
            parent = record.best([parent, child]) if child else parent
            yield
        idle, lowest = 0 if parent.error < GAIN * lowest else idle + 1, min(lowest, parent.error)
        parent = roots[search.random.integers(len(roots))]
        horizon = horizons[max(search.random.integers(len(horizons), size=2))]


def _with_states(search: Search, model: Candidate, order: int) -> Candidate:
    order = min(search.options.max_order, order)
    return growth.with_states(model, order, search.dynamics.poles, search.data, search.random)


def _wider(search: Search, model: Candidate) -> Candidate:
    factor = search.random.uniform(*(_LONG_GROWTH if search.fitter.has_long_data else _SHORT_GROWTH))
    order = max(model.order + 2, math.ceil(factor * model.order))
    return _with_states(search, growth.with_couplings(model, search.data), order)


def _with_feedback(search: Search, coupled: bool, model: Candidate) -> Candidate:
    """More signals and perhaps more states. The first signals get a spare state, to carry them to the output."""
    random, least = search.random, _ADDED_SIGNALS[coupled]
    spare = int(random.integers(0 if model.signals else 1, 3 + model.order // 4))
    count = int(random.integers(least, 2 * least + 1 + model.signals // 2))
    if model.is_linear and not coupled and random.random() < _MODEST:
        spare, count = 0, int(random.integers(1, least + 1))
    model = _with_states(search, growth.with_couplings(model, search.data) if coupled else model, 3)
    return _with_states(search, growth.with_signals(model, count, coupled, random), model.order + spare)


def _from_signature(search: Search, sampled: bool) -> Iterator[float | None]:
    """The paper's route: a fading-memory signature, its balanced truncations, and chains from those."""
    data, pieces, top = search.data, closed_form.pieces_of(search.data), search.options.max_order
    fit = yield from closed_form.fading_fit(Design(search.dynamics.poles, sampled, data.shared_start), data, pieces)
    if fit is None:
        return
    detail, roots = f"a signature of depth {fit.design.depth} with {len(fit.system.s0)} features", []
    orders = [*closed_form.orders_up_to(top, _ORDER_GROWTH), max(_NEARLY_WHOLE, top)]
    models = closed_form.truncations(fit, data, pieces, orders)
    search.reported += [Entry("fading memory", search.validation.of_start(model), detail) for model in models[-1:]]
    for model in (model for model in models if model.order <= top):
        roots.append(Entry("reduced", search.validation.of_start(model), f"from {detail}"))
        search.admit(roots[-1])
        yield fit.error
    roots = record.by_promise([root for root in roots if math.isfinite(root.error)])[:_ROOTS]
    unfitted = {root.model for root in roots}

    def grown(model: Candidate) -> Candidate:
        """A truncation is first fitted as it is."""
        if model not in unfitted:
            return _wider(search, model)
        unfitted.remove(model)
        return model

    if roots:
        yield from _chains(search, "refined", roots, grown)


def _forms(search: Search) -> Generator[None, None, dict[bool, float]]:
    """Whether each form to try is sampled, and its handicap. Continuous time must first suit a linear model."""
    linear = record.simplest(search.linear())
    if search.options.sampled is not None or not search.data.uniform:
        return {linear.model.sampled: 1.0}
    start = Entry("linear", search.validation(growth.in_continuous_time(linear.model)), linear.detail)
    search.admit(start)
    if search.is_worth_polishing(linear):
        horizon = linear.recipe.horizon if linear.recipe else search.horizons()[-1]
        yield from search.polished([replace(linear, scored=replace(linear.scored, candidate=start.model))], [horizon])
    if record.lowest_error(search.linear(False)) > HOPELESS * linear.error:
        return {True: 1.0}
    return {True: 1.0, False: 1.0 if search.dynamics.short_steps else _COSTLY}


def _roots(search: Search, sampled: bool, feedback: bool) -> list[Entry]:
    """The best nonlinear model, if the search was given one, and then promising linear ones."""
    known = [entry for entry in search.entries if entry.model.sampled == sampled]
    best = record.best(entry for entry in known if feedback or not entry.model.signals)
    top = record.simplest(search.linear(sampled)).model.order + 1
    linear = record.by_promise([entry for entry in search.linear(sampled) if entry.model.order <= top])[:_ROOTS]
    return linear if best.model.is_linear else [best, *linear]


def _feedback_lines(search: Search, roots: list[Entry], handicap: float) -> list[_Line]:
    """With signals that add to the states' rates, and with ones that multiply the states."""
    chains = (_chains(search, "feedback", roots, partial(_with_feedback, search, coupled)) for coupled in (False, True))
    return [_Line(steps, handicap, not search.options.feedback) for steps in chains]


def _lines_of_form(search: Search, sampled: bool, handicap: float, is_cheapest: bool) -> list[_Line]:
    options, roots = search.options, _roots(search, sampled, False)
    bilinear = handicap * (_ASIDE if options.feedback else 1)
    lines = [_Line(_chains(search, "refined", roots, partial(_wider, search)), bilinear)]
    if not any(search.data.late):
        lines.append(_Line(_from_signature(search, sampled), _ASIDE * bilinear))
    if options.feedback:
        return lines + _feedback_lines(search, _roots(search, sampled, True), 1.0 if is_cheapest else _COSTLY)
    # A teacher's advantage is that Gauss–Newton can fit it.
    if search.wants_teachers and is_cheapest and search.fitter.suits_feedback(roots[0].model):
        return lines + _feedback_lines(search, roots, _COSTLY)
    return lines


def _shared(search: Search, lines: list[_Line], first_error: float) -> Iterator[None]:
    everyone, hearing = list(lines), min(_LONGEST_HEARING, _HEARING * search.data.fitted_rows)

    def due(line: _Line, leading: float, lowest: float) -> float:
        behind = min(line.error, line.promise, first_error) / (lowest if line.teaches else leading)
        if line.teaches:  # one that is far ahead of its pupil can wait
            behind *= max(1.0, TEACHES * leading / lowest)
        neglect = min(_MOST_NEGLECT, min(behind, _MOST_NEGLECT) ** _GREED) if line.spent >= hearing else 1.0
        return line.spent * line.handicap * neglect

    while not all(line.teaches for line in lines):
        leading = min(first_error, *(line.error for line in everyone if not line.teaches))
        if leading <= EXACT:
            return
        lowest = max(EXACT, min(first_error, *(line.error for line in everyone)))
        line = min(lines, key=partial(due, leading=leading, lowest=lowest))
        before, known = budget.spent(), len(search.entries)
        try:
            line.promise = next(line.steps) or math.inf
        except StopIteration:
            lines.remove(line)
        line.spent += budget.spent() - before
        line.error = min(line.error, record.lowest_error(search.entries[known:]))
        yield


def steps(search: Search) -> Iterator[None]:
    """All the work of a search."""
    yield from search.linear_steps()
    polishing = search.polished(search.promising()[1:], search.horizons())
    if search.data.poor or search.options.max_order == 1 or not search.options.nonlinear:
        yield from polishing
        yield from _forms(search)
        return
    forms = yield from _forms(search)
    lines = [line for form in forms.items() for line in _lines_of_form(search, *form, form[0] == max(forms))]
    yield from _shared(search, [*lines, _Line(polishing, _ASIDE)], record.lowest_error(search.entries))


def steps_from(search: Search, given: Entry, add_signals: bool) -> Iterator[None]:
    """Fit a given model at its order, and with more feedback signals if those are wanted."""
    search.survey()
    stage = "feedback" if given.model.signals else "refined"
    lines = [_Line(_chains(search, stage, [given], lambda model: model), 1.0)]
    yield from _shared(search, lines + (_feedback_lines(search, [given], 1.0) if add_signals else []), given.error)
