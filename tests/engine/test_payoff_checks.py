"""A user's payoff whose derivative or formula would be wrong is refused, and a sound one is not."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr

import jlsmc
from jlsmc import Step

SPOT = "market.equities.A.spot"


def market(spot=100.0):
    return jlsmc.Market("USD", {"USD": 0.03}, {"A": jlsmc.Equity(spot)})


def job_of(trade, seed=1, **report):
    scenarios = jlsmc.Scenarios(64, [0.3, 0.7], {"A": jlsmc.GBM(0.2)}, seed=seed)
    return jlsmc.Job(market(), scenarios, [trade], report=jlsmc.Report(**report))


class Written(jlsmc.Trade):
    """Pays a weighted sum of some payoffs, so that one program serves them all."""

    weights: jax.Array
    underlying: str = eqx.field(static=True, default="A")

    def events(self, clock):
        return jlsmc.Events(np.arange(1, 13) / 12)

    def initial_state(self):
        return 100.0

    def step(self, last, terms, market):
        return Step(state=market.spot, flow=self.weights @ jnp.stack([f(market, last) for f in PAYOFFS]))


CONTINUOUS = [
    lambda market, last: jnp.where(market.spot > 100, market.spot - 100, 0),
    lambda market, last: (market.spot < last) * (last - market.spot),
    lambda market, last: market.above(market.spot, 105) * market.below(market.spot / last, 1.02),
    lambda market, last: jnp.sqrt(jnp.abs(market.spot - 97)),
    lambda market, last: jnp.where(market.time > 0.5, market.spot, 0),
]
JUMPING = [
    lambda market, last: 1.0 * (market.spot >= 105),
    lambda market, last: jnp.where(market.spot < 60, market.spot - 100, 0),
    lambda market, last: 0.1 * market.spot + (market.spot > last),
    lambda market, last: jnp.floor(market.spot / 10),
    lambda market, last: 1.0 * (market.rate(market.time + 1, 1.0) > 0.04),
]
PAYOFFS = CONTINUOUS + JUMPING


def written(k):
    return Written(np.eye(len(PAYOFFS))[k], id="t")


@pytest.mark.parametrize("double", [True, False])
def test_derivatives_are_refused_where_a_payoff_jumps_without_above_and_nowhere_else(double):
    with jax.enable_x64(double):
        for k, payoff in enumerate(PAYOFFS):
            assert jlsmc.check(job_of(written(k))) == ()
            if payoff in CONTINUOUS:
                assert jlsmc.check(job_of(written(k), sensitivities=[SPOT])) == ()
                continue
            with pytest.raises(jlsmc.JobError, match=r"trades\.t: its payoff jumps .*`market\.above`"):
                jlsmc.check(job_of(written(k), sensitivities=[SPOT]))


class Stepped(jlsmc.European):
    """A call that pays `gap` more if it ends in the money."""

    gap: float = 0.0

    def step(self, state, terms, market):
        return Step(flow=jnp.where(market.spot > self.strike, market.spot - self.strike + self.gap, 0))


def test_grad_refuses_such_a_jump_and_under_jit_gives_nan():
    def value(spot, gap):
        trade = Stepped("A", "call", 100, 1, gap=gap, id="t")
        return jlsmc.price(trade, market(spot), jlsmc.GBM(0.2), paths=4096).value

    with pytest.raises(jlsmc.JobError, match=r"`market\.above`"):
        jax.grad(value)(100.0, 5.0)
    both = jax.jit(jax.value_and_grad(value))
    assert both(100.0, 0.0)[1] == pytest.approx(float(ndtr(0.25)), rel=0.01)
    price, delta = both(100.0, 5.0)
    assert np.isfinite(price) and np.isnan(delta)


class Digitals(jlsmc.Trade):
    level: float
    # These make its formula wrong.
    convexity: float = 1.0
    counts_the_past: float = 0.0
    underlying: str = eqx.field(static=True, default="A")

    def events(self, clock):
        return jlsmc.Events([0.5, 1.0])

    def step(self, state, terms, market):
        return Step(flow=market.above(market.spot, self.level))

    def closed_form(self, state, events, market):
        times = jnp.maximum(events.times, market.time + 1e-4)
        variance = market.variance(times)
        score = (jnp.log(market.forward(times) / self.level) - self.convexity * variance / 2) / variance**0.5
        counted = jnp.maximum(events.after(market.time), self.counts_the_past * (events.times > 0))
        return jnp.sum(counted * market.discount(times) * ndtr(score))


def test_a_closed_form_is_refused_unless_it_is_the_value_of_the_step():
    for seed, level in enumerate(np.geomspace(40, 300, 12)):
        assert jlsmc.check(job_of(Digitals(float(level), id="t"), seed)) == ()
    with pytest.raises(jlsmc.JobError, match=r"trades\.t\.closed_form: gives"):
        jlsmc.check(job_of(Digitals(100.0, convexity=0.8, id="t")))
    with pytest.raises(jlsmc.JobError, match=r"trades\.t\.closed_form: .* at time 0\.7"):
        jlsmc.check(job_of(Digitals(100.0, counts_the_past=1.0, id="t")))
