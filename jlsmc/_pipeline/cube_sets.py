"""Between the totals of a run, and the named arrays of each netting set in a cube."""

import itertools
from collections.abc import Mapping

import numpy as np
from jaxtyping import Array

from .._arrays import namespace
from .._execution.executor import Totals
from .._planning.layout import Layout
from .._planning.margining import RISK_TOTALS, Drivers, risk_slots

KINDS = ("value", "margined", "at_risk")
_RISKS = ("risk", "margined_risk")
# The totals of values and of risks, with the endings of their arrays' names.
_OF_VALUES = {"values": "", "errors": "_error"}
_OF_RISKS = dict(zip(RISK_TOTALS, ("", "_rise", "_fall"), strict=True)) | {"risk_errors": "_error"}


def _risk_names(drivers: Drivers, name: str) -> list[str]:
    return [f"{kind}_{driver}" for kind in _RISKS for driver in drivers.get(name, ())]


def arrays_of(totals: Totals, layout: Layout, name: str) -> dict[str, Array]:
    """A risk goes by the number of its driver."""
    risks = risk_slots(layout.drivers).get(name, np.zeros(0)).ravel()
    places = (
        (_OF_VALUES, zip(KINDS, layout.slots[name], strict=False)),
        (_OF_RISKS, zip(_risk_names(layout.drivers, name), risks, strict=True)),
    )
    found = {
        kind + end: totals[part][slot]
        for parts, named in places
        for kind, slot in named
        for part, end in parts.items()
        if part in totals
    }
    if name in layout.wrong_way:
        found["default"] = totals["defaults"][layout.wrong_way.index(name)]
    if (days := layout.payment_days.get(name)) is not None:
        found["flows"] = totals["flows"][layout.payment_dates[name].row][: len(days)]
        found["payment_days"] = days  # type: ignore[assignment]
    return found


def drivers_in(sets: Mapping[str, Mapping[str, Array]]) -> Drivers:
    found = {
        name: sorted(int(key[5:]) for key in own if key.startswith("risk_") and key[5:].isdecimal())
        for name, own in sets.items()
    }
    return {name: own for name, own in found.items() if own}


def totals_of(sets: Mapping[str, Mapping[str, Array]], columns: int, payments: int) -> Totals:
    """The inverse of `arrays_of`: the sets' rows in turn, padded to so many scenarios and payments."""
    xp = namespace(sets)
    drivers = drivers_in(sets)
    rows: dict[str, list[Array]] = {"defaults": [own["default"] for own in sets.values() if "default" in own]}
    flows = [own["flows"] for own in sets.values() if "flows" in own]
    rows["flows"] = [xp.pad(own, ((0, payments - len(own)), (0, 0))) for own in flows]
    for name, own in sets.items():
        kinds = [kind for kind in KINDS if kind in own]
        for parts, keys in ((_OF_VALUES, kinds), (_OF_RISKS, _risk_names(drivers, name))):
            for (part, end), key in itertools.product(parts.items(), keys):
                row = own.get(key + end, 0 * own[key])
                rows.setdefault(part, []).append(row.astype(np.float32) if end == "_error" else row)
    return {
        part: xp.pad(xp.stack(own), ((0, 0), (0, 0), (0, columns - own[0].shape[-1])))
        for part, own in rows.items()
        if own
    }
