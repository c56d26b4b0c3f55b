"""A user's model that breaks its protocol is refused, and a sound one is not, however rough its scheme."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jlsmc

MARKET = jlsmc.Market("USD", {"USD": 0.03}, {"A": jlsmc.Equity(100)})


class Spot(jlsmc.Model):
    """Constant elasticity of variance, in Euler's steps with absorption at 0, and jumps by a threshold."""

    level: float = 0.3
    power: float = 0.0
    intensity: float = 0.0
    # These break the protocol.
    reversion: float = 0.0
    late_drift: float = 0.0
    per_step: float = 0.0
    compensated: float = 1.0
    misstated: float = 1.0

    drivers = ("jumps",)
    max_step = 1 / 12

    def volatility_at(self, time, state):
        return self.misstated * self.level * jnp.where(time < 1, 1, 1.5) * (state[0] / 100) ** self.power

    def step(self, time, dt, state, normals):
        jumped = jax.scipy.special.ndtr(normals[1]) < self.intensity * dt
        jump = -0.2 * (jumped - self.compensated * self.intensity * dt)
        drift = self.reversion * jnp.log(100 / state[0]) + self.late_drift * (time > 3)
        diffusion = self.volatility_at(time, state) / self.misstated * jnp.sqrt(dt) * normals[0]
        return (jnp.maximum(state[0] * (1 + drift * dt + self.per_step + diffusion + jump), 0),)


class CIR(jlsmc.Model):
    """In Euler's steps with full truncation, and with the textbook's formula, which loses digits."""

    kappa: float = 0.4
    theta: float = 0.04
    sigma: float = 0.1
    # These break the protocol.
    extra_drift: float = 0.0
    in_bond: float = 1.0
    offset: float = 0.0
    misstated: float = 1.0

    max_step = 1 / 12

    def initial_factors(self):
        return (0.02,)

    def volatility_at(self, time, state):
        return self.misstated * self.sigma * jnp.sqrt(jnp.maximum(state[0], 0))

    def step(self, time, dt, state, normals):
        rate = jnp.maximum(state[0], 0)
        drift = self.kappa * (self.theta - rate) + self.extra_drift
        return (state[0] + drift * dt + self.sigma * jnp.sqrt(rate * dt) * normals[0],)

    def log_bond(self, time, maturity, state):
        left, variance = maturity - time, (self.in_bond * self.sigma) ** 2
        h = jnp.sqrt(self.kappa**2 + 2 * variance)
        below = 2 * h + (self.kappa + h) * jnp.expm1(h * left)
        level = jnp.log(2 * h * jnp.exp((self.kappa + h) * left / 2) / below)
        slope = 2 * jnp.expm1(h * left) / below
        return 2 * self.kappa * self.theta / variance * level - slope * state[0] + self.offset


def checked(model, years=5.0, pricing=False):
    if isinstance(model, CIR):
        name, other, trade = "USD", jlsmc.HullWhite(0.1, 0.01), jlsmc.Cap("USD", 1, 0.03, [1, years], id="t")
    else:
        name, other, trade = "A", jlsmc.GBM(0.2), jlsmc.European("A", "call", 100, years, id="t")
    scenarios = jlsmc.Scenarios(64, [0.5], {name: other if pricing else model})
    trade = dataclasses.replace(trade, model="m" if pricing else None)
    return jlsmc.check(jlsmc.Job(MARKET, scenarios, [trade], pricing_models={"m": model}))


@pytest.mark.parametrize("double", [True, False])
def test_sound_models_with_rough_schemes_pass(double):
    draw = np.random.default_rng(0)
    with jax.enable_x64(double):
        for _ in range(40):
            years, intensity = draw.uniform(1.1, 30), draw.choice([0, 10 ** draw.uniform(-3, 1.5)])
            spot = Spot(draw.uniform(0, 0.8), draw.uniform(-1, 0), float(intensity))
            rates = CIR(10 ** draw.uniform(-2, 0.3), draw.uniform(0.01, 0.08), 10 ** draw.uniform(-2, -0.3))
            assert checked(spot, years) == checked(rates, years) == ()


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (Spot(reversion=0.05), "step: must keep the spot's mean"),
        (Spot(late_drift=0.002), r"step: .* at time [34]\S* .* drifts by 0\.002"),
        (Spot(per_step=-0.02), "step: must keep the spot's mean"),
        (Spot(intensity=2.0, compensated=0.0), r"step: .* drifts by -0\.[34]"),
        (Spot(misstated=1.05), "volatility_at: gives"),
        (CIR(extra_drift=0.001), "log_bond: does not agree with `step`"),
        (CIR(in_bond=0.5), "log_bond: does not agree with `step`"),
        (CIR(offset=0.01), r"log_bond: must be 0 at its maturity, but is 0\.01"),
        (CIR(misstated=0.9), "volatility_at: gives"),
    ],
)
def test_a_model_that_breaks_its_protocol_is_refused_for_scenarios_and_for_pricing(model, message):
    for pricing, path in ((False, r"scenarios\.models\.\w+"), (True, r"pricing_models\.m")):
        with jax.enable_x64(True), pytest.raises(jlsmc.JobError, match=rf"{path}\.{message}"):
            checked(model, pricing=pricing)


class WithoutConvexity(jlsmc.GBM):
    def step(self, time, dt, state, normals):
        return (state[0] * jnp.exp(self.volatility * jnp.sqrt(dt) * normals[0]),)


class OwnHeston(jlsmc.Heston):
    """Its step is the built-in one, which needs its drivers correlated."""


def test_a_subclass_of_a_built_in_model_is_tested_too():
    for pricing in (False, True):
        assert checked(OwnHeston(0.04, 1.0, 0.04, 1.0, -0.8), pricing=pricing) == ()
    with pytest.raises(jlsmc.JobError, match=r"drifts by 0\.02 "):
        jlsmc.price(jlsmc.Forward("A", 100, 1, id="t"), MARKET, WithoutConvexity(0.2))


def test_under_jit_a_broken_model_is_refused_if_it_is_concrete_and_gives_nan_if_it_is_traced():
    def forward(model):
        return jlsmc.price(jlsmc.Forward("A", 100, 1, id="t"), MARKET, model).value

    with pytest.raises(jlsmc.JobError, match="must keep the spot's mean"):
        jax.jit(lambda: forward(Spot(reversion=1.0)))()
    traced = eqx.filter_jit(forward)
    assert traced(Spot()) == pytest.approx(100 - 100 * np.exp(-0.03), rel=1e-5)
    assert np.isnan(traced(Spot(reversion=1.0)))
