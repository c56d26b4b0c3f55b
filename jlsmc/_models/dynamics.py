"""Inner dynamics: a pricing model started on one scenario and date."""

import abc
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import Module, Scalar
from .._market.observation import Observation
from .._spec import replace
from .gaussian import decay, quadrature
from .model import Scalars
from .world import Factors, Observables, World, pieces_of


class Dynamics(Module):
    """Steps one inner path. A state is a pytree of scalars."""

    @abc.abstractmethod
    def mixing(self) -> Float[Array, "normals normals"]:
        """Turns independent normals into those that `step` takes."""

    @abc.abstractmethod
    def step(
        self, state: Any, start: Scalar, end: Scalar, payment: Scalar, normals: Scalars
    ) -> tuple[Any, Array]:
        """The state at `end`, where an event's flow is paid at `payment`, and the step's discount factor."""

    @abc.abstractmethod
    def observe(self, state: Any, time: Scalar) -> Observation:
        """What the trade sees."""

    def spot_loadings(self, state: Any, time: Scalar) -> list[tuple[int, Scalar]]:
        """For each spot, the place of its own normal among those that `step` takes, and its volatility."""
        return []

    def first_view(self, state: Any, time: Scalar) -> Observation:
        """What the trade sees before the first step: the scenario's market, with this model's volatility."""
        return self.observe(state, time)


class Diffusion(Dynamics):
    """Spots and short rates: every pricing model but the LMM."""

    world: World
    observables: Observables

    def mixing(self) -> Float[Array, "normals normals"]:
        world = self.world
        return world.mixing() if world.assets or world.shifted else jnp.eye(max(len(world.drivers), 1))

    def step(
        self, state: Factors, start: Scalar, end: Scalar, payment: Scalar, normals: Scalars
    ) -> tuple[Factors, Array]:
        world = self.world
        currency = self.observables.currency
        if world.assets or world.shifted:
            moved, growth = world.step(state, start, end, normals)
            return moved, jnp.exp(-growth)
        # Gaussian rates alone step under the forward measure, which takes the noise out of the discount
        # factor.
        moved = {
            name: model.forward_step(state[name], world.origin, start, end, normals)
            for name, model in world.gaussian.items()
        }
        return moved, world.curve(currency, state, start).discount(end)

    def observe(self, state: Factors, time: Scalar) -> Observation:
        assets = self.world.assets
        moving = [name for name, asset in assets.items() if asset.model._term is None]
        hidden = tuple(factor for name in moving for factor in state[name][2:])
        for name in self.observables.underlyings:
            if len(legs := self.world.underlying(name).legs) > 1:
                # A cross shows neither its legs' own volatilities nor their spots.
                hidden += tuple(self.world.volatility(leg, state, time) for leg, _ in legs if leg in moving)
        described = all(asset.model._described_by_volatility for asset in assets.values())
        unknown = () if described else tuple(state[name][: None if name in moving else 1] for name in assets)
        return replace(
            self.world.observe(state, time, self.observables), _law=self, _hidden=hidden, _unknown=unknown
        )

    def spot_loadings(self, state: Factors, time: Scalar) -> list[tuple[int, Scalar]]:
        world = self.world
        return [
            (world.drivers.index((name, 0)), world.volatility(name, state, time)) for name in world.assets
        ]

    def spot_variance(self, name: str, time: Scalar, maturity: Scalar) -> Array:
        """The integral of the squared volatility of the forward: the spot's, with both bonds'."""
        maturity = jnp.maximum(maturity, time)
        if not (terms := self.world.terms):
            return self._variance_between(name, time, maturity, maturity)
        last = maturity[..., None]
        starts, ends = (jnp.clip(edges, time, last) for edges in pieces_of(terms))
        return self._variance_between(name, starts, ends, last).sum(-1)

    def _variance_between(self, name: str, start: Scalar, end: Scalar, maturity: Scalar) -> Array:
        """That integral over a stretch in which no volatility changes."""
        world = self.world
        underlying = self.world.underlying(name)
        nodes, masses = quadrature(end - start)
        now = jnp.asarray(start)[..., None]
        left = jnp.asarray(maturity - end)[..., None] + nodes
        loadings = world.loadings(name, {leg: (1.0,) for leg, _ in underlying.legs}, now)
        for currency, side in ((underlying.currency, 1), (underlying.foreign, -1)):
            if currency in world.gaussian:
                model = world.gaussian[currency].at(now)
                for k in range(model.size):
                    loadings[world.drivers.index((currency, k))] = (
                        side * model.volatilities[..., k] * decay(model.speeds[k], left)
                    )
        square = sum(
            world.correlations[i, j] * a * b for i, a in loadings.items() for j, b in loadings.items()
        )
        return (end - start) * jnp.sum(masses * square, -1)

    def period_law(self, time: Scalar, start: Scalar, end: Scalar) -> tuple[Scalar, Scalar]:
        """The shift and the log variance of one plus a period's interest."""
        model = self.world.gaussian.get(self.observables.currency)
        return 0.0, jnp.zeros_like(start) if model is None else model.bond_variance(time, start, end)
