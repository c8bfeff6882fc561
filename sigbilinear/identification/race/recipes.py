"""The recipes: where a model starts, how it grows, and how it is fitted."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from sigbilinear.identification import settings
from sigbilinear.identification.candidate import Candidate
from sigbilinear.identification.closed_loop import linear_fit
from sigbilinear.identification.judging.validation import Scored, Validation, simplest
from sigbilinear.identification.race.fold import Fold, Method
from sigbilinear.identification.starts import closed_form, growth, truncation
from sigbilinear.identification.starts.designs import Design
from sigbilinear.identification.starts.memo import Memo

Starts = Callable[[Fold, list[Scored], bool, Memo], Iterator[list[Scored]]]
Growth = Callable[[Candidate, Fold, np.random.Generator], Candidate]

_PREDICTED_VALUES = 2000  # of y, that a start by prediction error is fitted to
_MOST_CONTINUOUS = 16  # states of a start in continuous time, where larger ones are dear to judge and to fit


@dataclass(frozen=True)
class Recipe:
    """`starts` gives batches of models on a fold, from the linear ones known there, `sampled` or in continuous time.

    Attributes:
        stage: the row of the report that it stands in.
        growths: the ways in which a model grows. A precise one turns to the next when one gains nothing.
        polishes: whether a start is fitted as it is before it grows.
        misses: growths in a row that gain nothing, after which a member is finished.
        laps: the most members on each fold.
        surveys: whether the fold takes the plant's poles and memory from its models, for which others must wait.
    """

    name: str
    stage: str
    starts: Starts = field(compare=False)
    growths: tuple[Growth, ...] = field(default=(), compare=False)
    method: Method = field(default_factory=Method)
    polishes: bool = False
    misses: int = 2
    laps: int = settings.STARTS
    surveys: bool = False
    sampled: bool = True


def by_promise(models: list[Scored]) -> list[Scored]:
    """The best model of each order, small and good ones first."""
    by_order = {each.candidate.shape: each for each in sorted(models, key=lambda each: -each.loss)}
    usable = (each for each in by_order.values() if each.error < math.inf)
    return sorted(usable, key=lambda each: each.loss + settings.ORDER_PRICE * math.log(each.candidate.order))


def _least_squares(fold: Fold, known: list[Scored], sampled: bool, memo: Memo) -> Iterator[list[Scored]]:
    """Only the first fold tries every method. The others take those that gave its best models."""
    winners = [simplest(known), *by_promise(known)[: settings.STARTS]] if known else []
    return fold.linear_starts(sampled, {each.origin for each in winners}, memo)


def _in_form(fold: Fold, models: list[Scored], sampled: bool, memo: Memo) -> list[Scored]:
    def converted(old: Scored) -> Scored:
        return old.with_errors(fold.scored(growth.in_continuous_time(old.candidate)))

    return models if models[0].candidate.sampled == sampled else memo("form", lambda: list(map(converted, models)))


def best_linear(fold: Fold, known: list[Scored], sampled: bool, memo: Memo) -> Iterator[list[Scored]]:
    yield _in_form(fold, [simplest(known)], sampled, memo)


def _small_linear(fold: Fold, known: list[Scored], sampled: bool, memo: Memo) -> Iterator[list[Scored]]:
    top = simplest(known).candidate.order + 1
    small = by_promise([each for each in known if each.candidate.order <= top])
    yield _in_form(fold, small[: settings.STARTS] or known[:1], sampled, memo)


def _by_prediction_error(fold: Fold, known: list[Scored], sampled: bool, memo: Memo) -> Iterator[list[Scored]]:
    """A linear model that neither a drift nor a controller has biased. A fit to free runs would undo that."""
    fit = linear_fit.quick_fit(fold.data, fold.max_order, sampled, _PREDICTED_VALUES, memo)
    if fit is not None:
        scored = memo("scored", partial(fold.of_start, linear_fit.stable_system(fit, fold.data)))
        yield [replace(scored, origin="from a fit to forecasts of one step")]


def _signature(fold: Fold, known: list[Scored], sampled: bool, memo: Memo) -> Iterator[list[Scored]]:
    """The paper's route: a fading-memory signature with a readout by least squares, and its balanced truncations.

    A signature has products of every input, which one that comes out of a delay line cannot join.
    """
    data = fold.data
    yield from _small_linear(fold, known, sampled, memo)
    if any(data.late):
        return
    sample = memo("sample", partial(truncation.pieces_of, data, settings.LONG_DATA))
    design = memo.handed_on.get("design")
    if design is None:
        # A continuous signature takes several times the work, so a sampled one stands in for it in the search.
        for best in closed_form.fading_fits(Design(fold.poles, data.uniform, data.shared_start), data, sample, memo):
            design = best.design if best else None
            yield []
    if design is None:
        return
    design = replace(design, poles=fold.poles, sampled=sampled)
    pieces = memo("pieces", partial(truncation.pieces_of, data)) if sampled else sample
    fit = memo("fit", partial(closed_form.fitted, design, data, pieces))
    if fit is None:
        return
    orders = truncation.orders_up_to(fold.max_order if sampled else min(fold.max_order, _MOST_CONTINUOUS), 1.5)
    if not memo.handed_on and sampled == data.uniform:
        orders.append(max(64, fold.max_order))  # nearly whole, to show in the report what the signature itself can do
    origin = f"from a signature of depth {design.depth} with {len(fit.system.s0)} features"
    models = memo("truncations", partial(closed_form.truncations, fit, data, pieces, orders))
    validation = Validation(data)
    yield [replace(memo(model.order, partial(validation.of_start, model)), origin=origin) for model in models]
    memo.handed_on["design"] = design


def _linear_then_signature(fold: Fold, known: list[Scored], sampled: bool, memo: Memo) -> Iterator[list[Scored]]:
    """A signature in continuous time is dear. So the first member does without, and soon shows what the form can do."""
    if memo.handed_on:
        yield from _signature(fold, known, sampled, memo)
    else:
        yield from _small_linear(fold, known, sampled, memo)
        memo.handed_on["design"] = None


def _with_states(model: Candidate, order: int, fold: Fold, random: np.random.Generator) -> Candidate:
    return growth.with_states(model, min(fold.max_order, order), fold.poles, fold.data, random)


def _with_new_states(model: Candidate, fold: Fold, random: np.random.Generator) -> Candidate:
    """The same order, with the weakest states replaced. That takes a fit out of a local minimum.

    Descent, which fits the large models, ends before it reaches one. So those just go on.
    """
    if model.signals or model.order <= 3 or model.size > settings.MOST_PARAMETERS:
        return model
    kept = model.order - int(random.integers(1, 2 + model.order // 3))
    truncations = truncation.of_model(model, fold.data, settings.LONG_DATA, [kept])
    return _with_states(truncations[0], model.order, fold, random) if truncations else model


def more_products(model: Candidate, fold: Fold, random: np.random.Generator) -> Candidate:
    """The inputs multiply the states, of which there are more. Long data bears a larger stride."""
    if model.order == fold.max_order and not model.is_linear:
        return _with_new_states(model, fold, random)
    factor = random.uniform(*((2.0, 3.5) if fold.data.fitted_rows > settings.LONG_DATA else (1.3, 2.2)))
    order = max(model.order + 2, math.ceil(factor * model.order))
    return _with_states(growth.with_couplings(model, fold.data), order, fold, random)


def towards_exact(model: Candidate, fold: Fold, random: np.random.Generator) -> Candidate:
    """Two steps to a plant that is exactly bilinear, which fits of random states find only by luck.

    A sampled model is quick to fit, but its step is linear in the inputs. So first it goes over to continuous time.
    Then its weaker states give way to the products of the stronger ones, as a torque or a power needs.
    """
    if model.sampled:
        return growth.in_continuous_time(model)
    kept = (math.isqrt(8 * model.order + 1) - 1) // 2  # so many states have at most `order` products
    if kept < 3 or model.size > settings.MOST_PARAMETERS or not all(model.coupled):
        return more_products(model, fold, random)
    truncations = truncation.of_model(model, fold.data, settings.LONG_DATA, [kept])
    return _with_states(growth.with_squares(truncations[0]), model.order, fold, random) if truncations else model


def more_signals(model: Candidate, fold: Fold, random: np.random.Generator) -> Candidate:
    """A few signals that add to the states' rates, and perhaps more states to carry them to the output."""
    count, spare = random.integers(3, 7 + model.signals // 2), random.integers(model.is_linear, 3 + model.order // 4)
    if model.is_linear and random.random() < 0.5:  # one signal may be all that the plant has
        count, spare = random.integers(1, 4), np.int64(0)
    model = growth.with_signals(_with_states(model, 3, fold, random), int(count), False, random)
    return _with_states(model, model.order + int(spare), fold, random)


def more_gates(model: Candidate, fold: Fold, random: np.random.Generator) -> Candidate:
    """Signals that multiply the states, as the inputs then do. Each brings many parameters, so they come singly."""
    count, spare = random.integers(1, 3 + model.signals // 2), random.integers(not model.signals, 3 + model.order // 4)
    model = _with_states(growth.with_couplings(model, fold.data), 3, fold, random)
    return _with_states(growth.with_signals(model, int(count), True, random), model.order + int(spare), fold, random)


def _widened(model: Candidate, fold: Fold, random: np.random.Generator) -> Candidate:
    """Many signals and states at once, as a plant needs that has no small exact model."""
    model = growth.with_signals(_with_states(model, 2, fold, random), 32, False, random)
    return _with_states(model, model.order + 10, fold, random)


_BILINEAR = more_products, towards_exact
_GENTLE_DESCENT = Method(descends=True, rate=settings.GENTLE_RATE)

LINEAR = Recipe("linear", "linear", _least_squares, polishes=True, surveys=True)
TABLE = (
    Recipe("small", "feedback", _small_linear, (more_signals, more_gates)),
    Recipe("wide", "feedback", _small_linear, (_widened,), _GENTLE_DESCENT, misses=1),
    Recipe("signature", "refined", _signature, _BILINEAR, polishes=True),
    Recipe("bilinear, continuous", "refined", _linear_then_signature, _BILINEAR, polishes=True, sampled=False),
    Recipe("linear, continuous", "linear", best_linear, polishes=True, laps=1, sampled=False),
    Recipe("prediction error", "linear", _by_prediction_error, laps=1),
)


def in_one_form(table: list[Recipe], sampled: bool) -> list[Recipe]:
    """Where only one form is possible, each recipe is entered once, in that form."""
    found = []
    for recipe in (each for each in table if each.sampled):
        growths = tuple(each for each in recipe.growths if not (sampled and each is towards_exact))
        found.append(replace(recipe, sampled=sampled, growths=growths))
    return found


def _cheapest(fold: Fold, known: list[Scored], sampled: bool, memo: Memo) -> Iterator[list[Scored]]:
    yield memo("cheapest", lambda: next(fold.linear_starts(sampled, set(), memo)))


def _given(
    models: list[Candidate], fold: Fold, known: list[Scored], sampled: bool, memo: Memo
) -> Iterator[list[Scored]]:
    yield memo("given", lambda: [fold.of_start(model) for model in models])


def for_refining(given: list[Candidate], add_signals: bool) -> list[Recipe]:
    """For a given system in one or more versions. The linear recipe only finds the plant's poles and memory."""
    stage, starts = "feedback" if given[0].signals else "refined", partial(_given, given)
    table = [
        Recipe("linear", "linear", _cheapest, laps=1, surveys=True),
        Recipe("given", stage, starts, (_with_new_states,), polishes=True),
        Recipe("signals", "feedback", starts, (more_signals, more_gates)),
    ]
    return [replace(recipe, sampled=given[0].sampled) for recipe in table[: None if add_signals else 2]]


def _only(model: Scored, fold: Fold, known: list[Scored], sampled: bool, memo: Memo) -> Iterator[list[Scored]]:
    yield [model]


def going_on(recipe: Recipe, model: Scored) -> Recipe:
    """The recipe with this model as its one start, which is first fitted as it is."""
    return replace(recipe, starts=partial(_only, model), polishes=True, surveys=False)


def for_lessons(linear: Recipe, starts: dict[Recipe, Scored]) -> list[Recipe]:
    """Each recipe that grows goes on from its own model. The first, the `linear` one, finds them anew, at any order."""
    others = [going_on(recipe, model) for recipe, model in starts.items() if recipe.growths]
    return [replace(linear, laps=1, surveys=False), *others]
