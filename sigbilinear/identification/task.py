"""What a course is asked for, and what it comes back with."""

from dataclasses import dataclass

from sigbilinear.estimation.disturbance import Disturbance
from sigbilinear.estimation.report import Report
from sigbilinear.estimation.uncertainty import Uncertainty
from sigbilinear.identification.candidate import Candidate


@dataclass(frozen=True)
class Task:
    """To identify a model, or to refine the one that is `given`.

    Attributes:
        max_order, room: the most states of the model, and of it and its delay lines together.
        sampled: None to consider both forms.
        feedback: whether signals may be added to the result. Without it, feedback systems only teach.
    """

    max_order: int
    room: float
    sampled: bool | None
    feedback: bool
    closed_loop: bool
    seed: int
    n_jobs: int | None
    given: Candidate | None = None


@dataclass(frozen=True)
class Found:
    """A model with white states, in unit scale; what its bands need; its report; and the warnings still to be given."""

    model: Candidate
    disturbance: Disturbance | None
    uncertainty: Uncertainty
    report: Report
    warnings: list[str]
