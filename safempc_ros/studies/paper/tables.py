"""The experiments' results as tables."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...core.safety.bounds import TUBES
from ..markdown import Table
from .runs import Data


def groups(
    results: list[Data], kind: str, keys: Sequence[str]
) -> dict[tuple[Any, ...], list[Data]]:
    """The runs of one kind, gathered by some of their settings."""
    gathered = defaultdict(list)
    for data in results:
        if data["kind"] == kind:
            gathered[tuple(data[key] for key in keys)].append(data)
    return dict(gathered)


def _mean(values: Sequence[float]) -> str:
    if not values:
        return "none"
    return f"{np.mean(values):.1f}" + (
        f" ± {np.std(values, ddof=1):.1f}" if len(values) > 1 else ""
    )


def _share(runs: list[Data], part: str, whole: str = "steps") -> str:
    return f"{sum(run[part] for run in runs) / max(sum(run[whole] for run in runs), 1):.1%}"


def _exploration(runs: list[Data], suffix: str = "") -> dict[str, Any]:
    marks = sorted({min(50, runs[0]["steps"]), runs[0]["steps"]})
    row = {
        f"nats at {mark}{suffix}": _mean([run["information"][mark - 1] for run in runs])
        for mark in marks
    }
    return row | {f"planned{suffix}": _share(runs, "planned")}


def _learning(runs: list[Data], suffix: str = "") -> dict[str, Any]:
    last = [run["costs"][-1] for run in runs if not run["failed"][-1]]
    return {f"last cost{suffix}": _mean(last), f"planned{suffix}": _share(runs, "planned")}


def _violations(*parts: list[Data]) -> dict[str, int]:
    return {"violations": sum(run["violations"] for runs in parts for run in runs)}


def tables(results: list[Data]) -> dict[str, Table]:
    """Means and standard deviations over seeds, by title."""
    static = groups(results, "static", ["torque", "horizon"])
    dynamic = groups(results, "dynamic", ["torque", "horizon", "performance", "adaptive"])
    cart = groups(results, "cartpole", ["horizon", "performance", "adaptive"])
    ours = groups(results, "ours", ["tube", "adaptive", "beta"])
    compared = []
    for (steps,), runs in groups(results, "cautious", ["performance"]).items():
        for name, own in (
            ("Cautious MPC", runs),
            ("SafeMPC, T = 2", cart[2, steps, False]),
            ("SafeMPC, T ≤ 2", cart[2, steps, True]),
        ):
            failed = f"{np.mean([run['failed'] for run in own]):.1%}"
            compared.append(
                {"H": steps, "method": name, "failed episodes": failed} | _learning(own)
            )
    sizes = groups(results, "sizes", [])[()]
    return {
        "1. Static exploration": [
            {"torque": torque, "T": horizon} | _exploration(runs) | _violations(runs)
            for (torque, horizon), runs in static.items()
        ],
        "2. Dynamic exploration": [
            {"torque": torque, "T": horizon, "H": steps}
            | _exploration(runs)
            | _exploration(other := dynamic[torque, horizon, steps, True], ", adaptive")
            | _violations(runs, other)
            for (torque, horizon, steps, adaptive), runs in dynamic.items()
            if not adaptive
        ],
        "3. Cart-pole": [
            {"T": horizon, "H": steps}
            | _learning(runs)
            | _learning(other := cart[horizon, steps, True], ", adaptive")
            | _violations(runs, other)
            for (horizon, steps, adaptive), runs in cart.items()
            if steps in (0, 15) and not adaptive
        ],
        "4. Cautious MPC": compared,
        "5. Tubes, horizon and beta": [
            {"tube": tube, "horizon": "T ≤ 4" if adaptive else "T = 4", "beta": beta}
            | _learning(runs)
            | {"breaches": _share(runs, "breaches", "planned")}
            | _violations(runs)
            for (tube, adaptive, beta), runs in ours.items()
        ],
        "5. Tube size": [
            {
                "tube": tube,
                "width over sampled width": _mean([run[tube]["ratio"] for run in sizes]),
                "samples outside": f"{np.mean([run[tube]['outside'] for run in sizes]):.2%}",
            }
            for tube in TUBES
        ],
    }
