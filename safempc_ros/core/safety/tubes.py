"""The tubes that may certify a controller's next plan: one for each certificate of its model."""

from collections.abc import Iterable

from ...errors import InputError
from ..model.learned import Model
from .certificate import Certificate
from .certified import certificates_of, under, widest_of
from .system import System
from .tube import Tube


def require_fitting(system: System, model: Model) -> None:
    """Refuse a model that is for another plant."""
    if model.plant != system.fingerprint:
        raise InputError(f"the model was made for another plant than '{system.name}'")
    if model.physics and model.physics.names != (names := system.family.names):
        raise InputError(
            f"the model was made for the parameters ({', '.join(model.physics.names)}), "
            f"and '{system.name}' has ({', '.join(names)})"
        )


class Tubes:
    """A certificate comes into force only together with a plan that it certifies.

    So the way on is never in doubt: each plan ends in the set of its own certificate.

    Attributes:
        model: The newest.
        current: The tube in force. Its model is an older one while none of `model`'s has a plan.
    """

    def __init__(self, system: System) -> None:
        self._system, self.model = system, system.initial_model()
        self._made: dict[tuple[Model, Certificate, float], Tube] = {}
        self.current = self.of(self.model, system.declared, 1.0)

    def of(self, model: Model, certificate: Certificate, caution: float) -> Tube:
        """Each is made once."""
        if (key := (model, certificate, caution)) not in self._made:
            self._made[key] = Tube(under(self._system, certificate), model, caution)
        return self._made[key]

    def options(self) -> list[Tube]:
        """Those of the newest model, the boldest first."""
        model, caution = self.model, self.current.caution
        return [self.of(model, each, caution) for each in certificates_of(self._system, model)]

    def widest(self) -> Tube:
        """The one that relies least on what was learned."""
        return self.of(self.model, widest_of(self._system, self.model), self.current.caution)

    def numbered(self, number: int) -> Tube | None:
        """The one that a certificate's number stands for now."""
        tubes = self.current, *self.options(), self.widest()
        return next((each for each in tubes if each.number == number), None)

    def follow(self, other: "Tubes", model: Model | None = None) -> None:
        """Be where another controller's are. A `model` replaces theirs, with its certificates."""
        if (model or other.model) is not self.model:
            self.set_model(model or other.model, refuted=True)
        now = other.current
        if model is None and self._system is other._system:
            self.current = self.of(now.model, now.system.certificate, now.caution)
        self.set_caution(now.caution)

    def set_caution(self, caution: float) -> None:
        """For all of them."""
        if caution != (now := self.current).caution:
            self.current = self.of(now.model, now.system.certificate, caution)

    def set_model(self, model: Model, refuted: bool, ready: Iterable[Tube] = ()) -> None:
        """Take a new model, and some `ready` tubes of it. A `refuted` one certifies no more."""
        system, now = self._system, self.current
        require_fitting(system, model)
        self.model = model
        self._made = {key: tube for key, tube in self._made.items() if key[0] is now.model}
        self._made |= {(model, each.system.certificate, each.caution): each for each in ready}
        options = self.options()
        same = [each for each in options if each.system.certificate is now.system.certificate]
        if same or refuted:
            self.current = (same or options)[0]
