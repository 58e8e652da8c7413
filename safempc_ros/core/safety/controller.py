"""Decides which input reaches the plant: the paper's Algorithm 1.

The node, the guard, the simulation and replay all run this.
"""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ...errors import SafeMpcError
from ..arrays import Array
from ..model.learned import Model, Transition
from .certified import objection_of
from .certifier import Plan, Proposal, certify
from .estimator import Estimate, Review, advance, first_estimate, known_from
from .system import System
from .tube import Start, Tube
from .tubes import Tubes
from .watching.monitor import LASTING_FORCE, Monitor
from .watching.plausibility import Plausibility

PLANNED, FALLBACK, BACKUP, STOP = "planned", "fallback", "backup", "stop"
INFEASIBLE = "no feasible plan"


class SolverUnavailableError(SafeMpcError):
    """A solver gave no answer in time. The message is the step's reason."""


class Proposer(Protocol):
    """Anything that proposes plans. Nothing that it returns is trusted."""

    def propose(
        self, tube: Tube, start: Start, rest: Array, desired: Array | None
    ) -> Iterable[Proposal]:
        """Proposals, the best first. `rest` is where the last plan ends."""

    def prefer(self, options: list[Tube], state: Array) -> list[Tube]:
        """The same tubes, with the one first that later plans should have."""

    def bridge(self, proposal: Proposal, start: Start) -> Proposal:
        """One like it, for a preferred tube that may refuse it."""

    def prepare(self, tube: Tube) -> None:
        """Between ticks, get ready to be asked with this tube."""

    def reset(self) -> None:
        """Forget the past."""


@dataclass(frozen=True, eq=False)
class Decision:
    """What one step decided, and why.

    Attributes:
        input: The command.
        mode: `planned`, `fallback` (an earlier plan), `backup` or `stop`.
        reason: Why there is no new plan. Empty if there is one.
        estimate: What the command was computed from.
        rest: The rest point that the backup policy holds, now or after the plan.
        plan: The plan that the command belongs to, if any.
        index: Which of its inputs this is.
        transition: The period that just ended, if both of its states were fresh.
        tube_norm: Where the reading lay in the tube that predicted it, NaN without one.
        suspect: Whether no declared plant could have done what the last moments showed.
        certificate: The number of the one in force from now on.
        asked: That of the one for which the solver was asked, if it was.
    """

    input: Array
    mode: str
    reason: str
    estimate: Estimate
    rest: Array
    plan: Plan | None = None
    index: int = 0
    transition: Transition | None = None
    tube_norm: float = float("nan")
    suspect: bool = False
    certificate: int = 0
    asked: int | None = None

    @property
    def start(self) -> Start:
        """Where this step's tube begins."""
        return self.estimate.start

    @property
    def breach(self) -> bool:
        """Whether the reading was outside the certified tube."""
        return self.tube_norm > 1


class Controller:
    """Applies a new certified plan, else the last one, else the backup policy.

    Args:
        system: The plant.
        planner: Proposes plans. With None the controller never plans.
        model: The model to start from; by default the declared family alone.
        readable: Whether to use none of the C that has a readable twin.
    """

    def __init__(
        self,
        system: System,
        planner: Proposer | None,
        model: Model | None = None,
        readable: bool = False,
    ) -> None:
        self.system, self._planner, self._readable = system, planner, readable
        self.monitor, self.plausibility = Monitor(), Plausibility(system)
        self.tubes = Tubes(system)
        #: For one that follows another's plans without its model: `with_gain` of theirs.
        self.policy: System | None = None
        self.set_model(model or self.model)
        self.reset()

    @property
    def model(self) -> Model:
        """The newest model."""
        return self.tubes.model

    @property
    def tube(self) -> Tube:
        """That of the model and the certificate in force."""
        return self.tubes.current

    def set_model(self, model: Model, ready: Iterable[Tube] = ()) -> None:
        """Plan with another model, of which some tubes may be `ready`. The plan stays certified."""
        validated = model.validation != self.model.validation
        self.tubes.set_model(model, self.monitor.distrusted and validated, ready)
        if validated:
            self.monitor.trust()
        self.tubes.set_caution(self.monitor.caution)
        self.plausibility.allow_for(model.found_forces)
        self._objection = objection_of(self.system, model)
        for tube in self.tubes.options():
            _ = tube.compiled  # Now, and not within a tick.
            if self._planner is not None:
                self._planner.prepare(tube)

    def usable(self) -> list[Tube]:
        """The tubes whose certificates count."""
        return [self.tubes.widest()] if self.monitor.distrusted else self.tubes.options()

    def refusal(self, state: Array) -> str:
        """Why control may not begin in this physical state. Empty if it may."""
        reasons = [each.system.refusal(state) for each in self.usable()]
        return reasons[-1] if all(reasons) else ""

    def reset(self, last: Decision | None = None, fresh: bool = False) -> None:
        """Forget the past, or carry on from a decision that was made elsewhere.

        `fresh` says whether that one had a reading, and was sent on time.
        """
        self.last, self._fresh, self._timely, self._lateness = last, fresh, True, 0.0
        # Inputs that were sent before the first tick are only guessed.
        self._blind_steps, self._guessed = 0, 0 if last else self.system.family.dynamics.queued
        self.plausibility.forget()
        if self._planner is not None:
            self._planner.reset()

    def interrupt(self, skipped: int = 0) -> None:
        """Note that the plant did not follow the last input for exactly one period.

        With `skipped` ticks, that input was held for so much longer.
        """
        self._fresh = self._timely = False
        self.plausibility.forget()
        if (last := self.last) is not None and skipped * self.system.prior.period < 1:
            for _ in range(skipped):
                known = advance(self.tube, last.estimate, last.input, None)[0]
                self.last = last = replace(last, estimate=known)

    def record_lateness(self, seconds: float) -> None:
        """Note how long after its tick the last command left, for that step's transition."""
        self._lateness, self._timely = (
            seconds,
            self._timely and seconds <= 2 * self.system.timing.jitter,
        )

    def stop(self, reason: str) -> Decision:
        """Decide on the stop command, for this step and all later ones until `reset`."""
        backup, last = self.system.backup, self.last
        known = (
            last.estimate if last else known_from(self.system, backup.setpoint, backup.rest_input)
        )
        self.last = Decision(
            self.system.stop_command, STOP, reason, known, last.rest if last else backup.home
        )
        return self.last

    def step(
        self, measured: Array | None, age: float = 0.0, desired: Array | None = None, hold: str = ""
    ) -> Decision:
        """Decide the input for this tick.

        Args:
            measured: The reading, or None if there is no fresh one.
            age: Seconds from the reading to the tick.
            desired: In filter mode, the input that is asked for.
            hold: A reason not to make a new plan.
        """
        system, last = self.system, self.last
        if measured is not None and not np.isfinite(measured[system.noise.reported] + age).all():
            measured = None
        self._blind_steps = 0 if measured is not None else self._blind_steps + 1
        if last is not None and last.mode == STOP:
            return self._stay_stopped(last, measured, age)
        if self._blind_steps * system.prior.period > (system.timing.state_timeout + 1e-9) * bool(
            last
        ):
            return self.stop("states were lost")

        known, rest, norm, transition = self._observe(measured, age)
        watch = self.plausibility
        if watch.fault:
            decision = Decision(system.stop_command, STOP, watch.fault, known, rest, suspect=True)
        else:
            hold = "no fresh state" if measured is None else hold or watch.doubt
            hold = hold or self.monitor.reason or self._objection
            centred, near = self._centred(known, rest)
            plan, reason, asked = None, hold, None
            if not hold:
                plan, reason, asked = self._replan(centred.start, near, desired)
            if plan is None:
                mode, plan, index = self._way_back()
            else:
                mode, index, known = PLANNED, 0, centred
            rest = plan.rest if plan else self._recalled(known, rest)
            applied = self._input(known, rest, plan, index)
            if not np.isfinite(applied).all():
                return self.stop("the state estimate is not finite")
            decision = Decision(
                applied,
                mode,
                reason,
                known,
                rest,
                plan,
                index,
                transition,
                norm,
                watch.suspect,
                self.tube.number,
                asked,
            )
        self.last, self._fresh, self._timely, self._lateness = (
            decision,
            measured is not None,
            True,
            0.0,
        )
        return decision

    def _recalled(self, known: Estimate, rest: Array) -> Array:
        """After an alarm the declared certificate returns, once its set holds the estimate."""
        if not self.monitor.distrusted:
            return rest
        widest = self.tubes.widest()
        if widest.system.certificate is self.tube.system.certificate:
            return rest
        safe_set = widest.system.terminal
        rows = safe_set.towards(found := safe_set.best_rest(known.state))
        if not (rows.excess(known.state) + rows.spread(known.noise) <= 0).all():
            return rest
        self.tubes.current = widest
        return found

    def _begin(self, measured: Array, age: float) -> tuple[Estimate, Array]:
        """The first estimate and rest point, under the first certificate whose set holds them."""
        *others, last = self.usable()
        holding = (each for each in others if not each.system.refusal(measured))
        self.tubes.current = next(holding, last)
        system = self.tube.system
        known = first_estimate(system, measured, age, system.holding(measured))
        self.plausibility.begin(measured)
        return known, system.terminal.best_rest(known.state)

    def _stay_stopped(self, last: Decision, measured: Array | None, age: float) -> Decision:
        if measured is not None:
            known = first_estimate(self.system, measured, age, last.input)
            self.last = Decision(last.input, STOP, last.reason, known, last.rest)
        return self.stop(last.reason)

    def _observe(
        self, measured: Array | None, age: float
    ) -> tuple[Estimate, Array, float, Transition | None]:
        """The estimate, the rest point in force, the tube norm and the transition."""
        if (last := self.last) is None:
            assert measured is not None
            return *self._begin(measured, age), float("nan"), None
        trusted, self._guessed = self._timely and not self._guessed, max(self._guessed - 1, 0)
        known, review = advance(
            self.tube, last.estimate, last.input, measured, age, trusted, self._readable
        )
        self.plausibility.add(last.estimate, last.input, measured, known, review)
        if measured is None or not (self._fresh and trusted):
            return known, last.rest, float("nan"), None
        return known, last.rest, *self._review(last, known, review)

    def _review(
        self, last: Decision, known: Estimate, review: Review
    ) -> tuple[float, Transition | None]:
        """Count a breach of what the last step certified, and form its transition."""
        norm, alarm, before = float("nan"), False, last.estimate
        if last.plan is not None:
            norm, alarm = review.norm, self.monitor.record(not review.norm <= 1)
            self.tubes.set_caution(self.monitor.caution)
        # Without a velocity to read, a steady force hides in each single step. Before any data the
        # model is the plant file, so whatever speaks against that speaks against the model.
        hidden = not self.system.noise.direct.all()
        if hidden and self.plausibility.lasting and not self.model.validation:
            alarm |= self.monitor.distrust(LASTING_FORCE)
        point = np.concatenate([before.reading, before.observed[len(before.reading) :], last.input])
        queued, m = self.system.family.dynamics.queued, len(last.input)
        change = last.input - (before.state[-m:] if queued else before.previous_input)
        slip = change * (self._lateness * (not self.system.lateness_spills))
        return norm, Transition(point, known.reading, slip, norm > 1, alarm)

    def _centred(self, known: Estimate, rest: Array) -> tuple[Estimate, Array]:
        """Both, less the whole turns of endless joints, which would leave the safe set in the end.

        Only a new plan takes this over, since the last one counts its angles as it was made.
        """
        state, n = known.state, self.system.prior.outputs
        if (centred := self.system.turns.nearest(state, self.system.backup.setpoint)) is state:
            return known, rest
        change = (centred - state)[:n]
        return known.moved(change), rest + np.pad(change, (0, len(rest) - n))

    def _replan(
        self, start: Start, rest: Array, desired: Array | None
    ) -> tuple[Plan | None, str, int | None]:
        """A plan or the reason for none, and the certificate that was asked for.

        Whichever tube the planner prefers among those that certify the plan comes into force.
        """
        if self._planner is None:
            return None, "no solver", None
        options, asked = self.tubes.options(), self.tube
        try:
            tubes = [each for each in self._planner.prefer(options, start.state) if each in options]
            tubes += [asked] * (asked not in tubes)
            numbers, last = [each.number for each in tubes], self.last
            if last and last.mode != PLANNED and last.asked in numbers:
                asked = tubes[(numbers.index(last.asked) + 1) % len(tubes)]
            proposals = list(self._planner.propose(asked, start, rest, desired))
            attempts = list(itertools.product(proposals, tubes))
            if proposals and self.tube is asked is not tubes[0]:
                attempts.insert(1, (self._planner.bridge(proposals[0], start), tubes[0]))
        except SolverUnavailableError as error:
            return None, str(error), asked.number
        except Exception as error:  # Whatever a solver does, this tick needs its command.
            return None, f"the solver failed: {error!r}"[:200], asked.number
        for proposal, tube in attempts:
            if plan := certify(tube, start, proposal, self._readable):
                self.tubes.current = tube
                return plan, "", asked.number
        return None, "the certifier refused the proposal" if proposals else INFEASIBLE, asked.number

    def _way_back(self) -> tuple[str, Plan | None, int]:
        """The next step of the last plan, while it has one."""
        last = self.last
        if last is not None and last.plan is not None and last.index + 1 < len(last.plan.inputs):
            return FALLBACK, last.plan, last.index + 1
        return BACKUP, None, 0

    def _input(self, known: Estimate, rest: Array, plan: Plan | None, index: int) -> Array:
        system = self.policy or self.tube.system
        backup = system.backup
        if plan is None:
            return backup(known.observed, rest)
        if index == 0:
            return np.asarray(plan.inputs[0])
        # Saturation changes nothing while the state is in the tube.
        feedback = system.tube_gain @ (known.observed - plan.centres[index])
        return backup.saturate(plan.inputs[index] + feedback)
