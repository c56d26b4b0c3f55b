"""The part of the market that one trade depends on, under names that do not depend on the job's."""

import numpy as np
from jaxtyping import Array, Int

from .._arrays import Module
from .._market.fx import split
from .._models.world import Observables, World
from .._spec import replace


class Submarket(Module):
    """`rows` places each factor in the scenarios' table, and `normals` each normal in the market's."""

    world: World
    observables: Observables
    rows: dict[str, Int[Array, " factors"]]
    normals: Int[Array, " normals"]


def table_rows(world: World) -> dict[str, range]:
    """By asset and currency, the rows of the scenarios' table that hold its factors."""
    sizes = {name: 1 + len(asset.model.initial_factors()) for name, asset in sorted(world.assets.items())}
    sizes |= {name: size for name in sorted(world.curves) if (size := world.dimension(name))}
    ends = np.cumsum(list(sizes.values()), dtype=int).tolist()
    return {name: range(end - size, end) for (name, size), end in zip(sizes.items(), ends, strict=True)}


def submarket(
    world: World, rows: dict[str, range], observables: Observables, rename: bool = True
) -> tuple[Submarket, dict[str, str]]:
    """What `observables` involves, with the FX pairs to the reporting currency; and each name's slot."""
    assets, currencies = world.involved(observables)
    for currency in list(currencies):
        for pair, _ in world.chain(currency, world.currency) or []:
            assets = [*assets, pair]
            currencies = [*currencies, *world.pairs[pair]]
    assets, currencies = list(dict.fromkeys(assets)), list(dict.fromkeys([*currencies, world.currency]))
    slots = {name: f"S{k:03}" for k, name in enumerate(assets)}
    slots |= {name: f"C{k:03}" for k, name in enumerate(currencies)}
    for name in observables.underlyings:
        if name not in slots and (cross := split(name, world.curves)):
            slots[name] = slots[cross[0]] + slots[cross[1]]
    slots |= {} if observables.basket is None else {observables.basket: "B000"}
    slots = slots if rename else {name: name for name in slots}
    drivers = [k for name in assets + currencies for k in world.drivers_of(name)]
    shapes = {driver: len(world.drivers) + k for k, driver in enumerate(world.rate_drivers)}
    kept = np.array(drivers, int)
    part = World(
        slots[world.currency],
        world.origin,
        {slots[name]: world.curves[name] for name in currencies},
        {slots[name]: world.rates[name] for name in currencies if name in world.rates},
        {
            slots[name]: replace(
                asset := world.assets[name],
                currency=slots[asset.currency],
                foreign=slots.get(asset.foreign or ""),
            )
            for name in assets
        },
        tuple((slots[world.drivers[k][0]], world.drivers[k][1]) for k in drivers),
        world.correlations[kept[:, None], kept] if len(kept) > 1 else np.eye(len(kept)),  # type: ignore[arg-type]
        {slots[name]: world.tenors[name] for name in currencies if name in world.tenors},
        {slots[name]: level for name, level in world.baskets.items() if name == observables.basket},
    )
    return Submarket(
        part,
        Observables(
            tuple(slots[name] for name in observables.underlyings),
            slots[observables.currency],
            slots.get(observables.basket or ""),
            observables.continuous,
        ),
        {slots[name]: np.array(rows[name]) for name in assets + currencies if name in rows},  # type: ignore[misc]
        np.array(drivers + [shapes[k] for k in drivers if k in shapes], int),  # type: ignore[arg-type]
    ), slots
