"""What came of a fit, in a few short lines."""

from dataclasses import dataclass

from ..core.model.learned import Model


@dataclass(frozen=True, eq=False)
class Verdict:
    """A model to deploy, or None.

    Attributes:
        findings: What was found, or why there is no model. Each is a line.
        warnings: What asks for a change to the rig or its plant file.
        late: How many commands acted late.
    """

    model: Model | None
    findings: tuple[str, ...]
    warnings: tuple[str, ...] = ()
    late: int = 0

    @classmethod
    def refusal(cls, reason: str) -> "Verdict":
        """Without a model."""
        return cls(None, (reason,))

    @property
    def reason(self) -> str:
        """All lines, with the warnings first."""
        return "\n".join([*(f"warning: {each}" for each in self.warnings), *self.findings])
