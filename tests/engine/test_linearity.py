"""Which users' payoffs may be integrated over their jumps."""

import equinox as eqx
import jax.numpy as jnp
import pytest

import jlsmc
from jlsmc import Step
from jlsmc._planning.numbers import as_arrays
from jlsmc._validation.checks import prepare


class Written(jlsmc.Trade):
    underlying: tuple[str, ...] = eqx.field(static=True)
    rule: object = eqx.field(static=True)

    def events(self, clock):
        return jlsmc.Events([0.5, 1.0])

    def initial_state(self):
        return 0.0

    def step(self, state, terms, market):
        return self.rule(state, market, *market.spots.values())


PAYOFFS = {
    "no jump": (lambda x, m, a, b: Step(state=jnp.maximum(x, a), flow=x), True, False),
    "digital": (lambda x, m, a, b: Step(state=x, flow=m.above(a, 100)), True, False),
    "knock-in": (lambda x, m, a, b: Step(state=x + (1 - x) * m.below(a / 100, 0.7), flow=x * b), True, False),
    "range": (lambda x, m, a, b: Step(state=x, flow=m.above(a, 90) * m.below(a, 110)), True, True),
    "memory": (
        lambda x, m, a, b: Step(
            state=m.below(jnp.minimum(a, b), 70) * (x + 1), flow=x, survival=m.below(jnp.minimum(a, b), 100)
        ),
        True,
        True,
    ),
    "square": (lambda x, m, a, b: Step(state=x, flow=(hit := m.above(a, 100)) * hit), False, False),
    "capped count": (
        lambda x, m, a, b: Step(state=x + m.above(a, 100), flow=jnp.minimum(x, 1)),
        False,
        False,
    ),
    "ends and remembers": (lambda x, m, a, b: Step(state=(h := m.above(a, 100)), survival=h), False, False),
    "on a counter": (lambda x, m, a, b: Step(state=x + 1, flow=m.above(x, 1)), False, False),
    "on a return": (lambda x, m, a, b: Step(state=x, flow=m.above(a / 100 - 1, 0)), False, False),
    "on a maximum so far": (
        lambda x, m, a, b: Step(state=a, flow=m.above(jnp.maximum(x, a), 120)),
        False,
        False,
    ),
}


@pytest.mark.parametrize("name", PAYOFFS)
def test_a_payoff_is_integrated_only_if_it_is_linear_in_jumps_of_its_spots(name):
    rule, *expected = PAYOFFS[name]
    job = jlsmc.Job(
        jlsmc.Market("USD", curves={"USD": 0.0}, equities=dict.fromkeys("AB", jlsmc.Equity(100))),
        jlsmc.Scenarios(64, [1], models=dict.fromkeys("AB", jlsmc.GBM(0.2))),
        [Written(("A", "B"), rule, id="x")],
    )
    traits = prepare(as_arrays(job))[0].groups[0].items.priced.traits
    assert [traits.linear_in_jumps, traits.crossed_jumps] == expected
