# A worst-of autocallable on local volatilities and an FX target redemption forward, to PFE and vegas.
version: 1
valuation_date: 2026-01-15
market:
  currency: USD
  curves: {USD: 4%, EUR: 2%}
  equities:
    ACME: {spot: 100, dividend_yield: {times: [1Y, 2Y], zero_rates: [1%, 1.3%]}}
    BETA: {spot: 50, dividend_yield: 2.5%}
  fx: {EURUSD: {spot: 1.10}}
  baskets:
    # In percent of today's spots.
    WORST: {type: worst_of, weights: {ACME: 1, BETA: 2}}
scenarios:
  count: 4096
  dates: {end: 1Y, every: 1M}
  models:
    ACME:
      type: local_volatility
      expiries: [6M, 1Y]
      strikes: [60, 80, 100, 125]
      implied:
        - [33%, 27%, 22%, 19.5%]
        - [30%, 26%, 23%, 21%]
    BETA:
      type: local_volatility
      expiries: [6M, 1Y]
      strikes: [30, 40, 50, 62.5]
      implied:
        - [39%, 33%, 29%, 27%]
        - [36%, 32%, 29%, 27.5%]
    EURUSD: {type: gbm, volatility: {times: [3M, 1Y], values: [7%, 8.5%]}}
  correlations: [[ACME, BETA, 0.6], [ACME, EURUSD, 0.15], [BETA, EURUSD, 0.1]]
trades:
  - id: note
    type: autocallable
    netting_set: ISSUER
    underlying: WORST
    notional: 1000000
    strike: 100
    observations: {end: 1Y, every: 3M}
    call_level: [105, 100, 100, 95]
    coupon: 2.5%
    coupon_level: 75
    memory: true
    knock_in: 65
  # The client buys 1,000,000 euros a month below the forward, and twice as many when that is a loss.
  - id: tarf
    type: tarf
    netting_set: CLIENT
    underlying: EURUSD
    quantity: -1000000
    strike: 1.085
    fixings: {end: 1Y, every: 1M}
    target: 0.15
    leverage: 2
# A quarter of the usual inner paths, so that the vegas come sooner.
valuation: {inner_paths: 8}
report:
  pfe: [0.95, 0.99]
  sensitivities:
    - scenarios.models.ACME.implied
    - scenarios.models.BETA.implied
    - scenarios.models.EURUSD.volatility.values
  # Reverse mode: one pass gives the vegas to every point of the surfaces.
  sensitivities_of: [npv]
  sensitivity_errors: false
