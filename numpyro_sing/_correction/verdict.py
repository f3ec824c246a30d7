"""How far a fit got. The summary, the warnings, comparisons and saved files all read this."""

from __future__ import annotations

from typing import Literal, NamedTuple

Status = Literal["exact", "corrected", "unreliable", "approximate"]


class Checks(NamedTuple):
    """What a correction found."""

    closed_form: bool = False  # the model is linear and Gaussian
    obstacle: str | None = None  # why the fit is that of the bound alone, as a clause
    failures: tuple[str, ...] = ()  # each says in sentences what failed, and what to do
    excused: bool = False  # the bound was asked for, or was measured to be as good as exact

    def failing(self, failure: str) -> Checks:
        return self._replace(failures=tuple(dict.fromkeys([*self.failures, failure])))


class Verdict(NamedTuple):
    status: Status
    reason: str | None = None

    @property
    def corrected(self) -> bool:
        return self.status in ("exact", "corrected")


def judge(checks: Checks) -> Verdict:
    if checks.obstacle is not None:
        return Verdict("approximate", checks.obstacle)
    if checks.failures:
        return Verdict("unreliable", " ".join(checks.failures))
    return Verdict("exact" if checks.closed_form else "corrected")


def complaints(checks: Checks, sites: str, gap: tuple[float, float] | None, hint: str) -> list[str]:
    """The warnings that go with the verdict. ``gap`` has its error."""
    status, reason = judge(checks)
    if status != "approximate":
        return [] if reason is None else [f"Site {sites}: the fit is unreliable. {reason}{hint}"]
    size = "could not be measured" if gap is None else f"is {gap[0]:.3g} ± {gap[1]:.2g} nats"
    check = "Raise num_particles, or check" if "collapse" in str(reason) else "Check"
    message = (
        f"Site {sites}: the fit is approximate, because {reason}. The gap between the Gaussian "
        f"bound and the likelihood {size}, so estimates may be biased and too certain. {check} "
        f"them against MCMC; num_particles=0 accepts the bound.{hint}"
    )
    return [*checks.failures, *[message] * (not checks.excused)]
