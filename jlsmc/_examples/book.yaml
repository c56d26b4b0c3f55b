# A book in two currencies and three netting sets, taken to CVA and its sensitivities.
# No model has a drift, so the scenarios are risk-neutral, as XVA needs.
version: 1

market:
  currency: EUR
  curves:
    EUR: {times: [1Y, 2Y, 5Y, 10Y], zero_rates: [2.0%, 2.1%, 2.4%, 2.7%]}
    USD: {times: [1Y, 2Y, 5Y, 10Y], zero_rates: [4.0%, 3.8%, 3.7%, 3.9%]}
  equities:
    ACME: {spot: 100, dividend_yield: 1.5%}
  fx:
    EURUSD: {spot: 1.10}

scenarios:
  count: 5000
  seed: 1
  dates: {end: 10Y, every: 3M}
  models:
    EUR: {type: hull_white, mean_reversion: 0.03, volatility: 0.8%}
    USD: {type: hull_white, mean_reversion: 0.04, volatility: 1%}
    EURUSD: {type: gbm, volatility: 9%}
    ACME: {type: gbm, volatility: 22%}
  correlations:
    - [EUR, USD, 0.5]
    - [EURUSD, EUR, 0.15]
    - [EURUSD, USD, -0.2]
    - [ACME, EUR, 0.1]

pricing_models:
  equity: {type: black_scholes, volatility: 22%}

trades:
  # A company that hedges its loans and its dollars, and posts no collateral.
  - {id: eur_10y, type: swap, netting_set: corporate, currency: EUR, side: receiver, notional: 10_000_000,
     fixed_rate: 2.8%, fixed: {end: 10Y, every: 1Y}, floating: {end: 10Y, every: 6M}}
  - {id: usd_5y, type: swap, netting_set: corporate, currency: USD, side: receiver, notional: 8_000_000,
     fixed_rate: 3.8%, fixed: {end: 5Y, every: 6M}, floating: {end: 5Y, every: 3M}}
  - {id: eur_bermudan, type: swaption, netting_set: corporate, currency: EUR, side: payer,
     notional: 5_000_000, fixed_rate: 3%, exercises: {start: 2Y, end: 9Y, every: 1Y},
     fixed: {start: 3Y, end: 10Y, every: 1Y}, floating: {start: 3Y, end: 10Y, every: 6M}}
  - {id: fx_forward, type: forward, netting_set: corporate, underlying: EURUSD, strike: 1.15, expiry: 3Y,
     quantity: 3_000_000}

  # A bank that takes the other side of those hedges, under full collateral.
  - {id: eur_10y_hedge, type: swap, netting_set: bank, currency: EUR, side: payer, notional: 12_000_000,
     fixed_rate: 2.7%, fixed: {end: 10Y, every: 1Y}, floating: {end: 10Y, every: 6M}}
  - {id: eur_2y5y, type: swap, netting_set: bank, currency: EUR, side: receiver, notional: 6_000_000,
     fixed_rate: 2.7%, fixed: {start: 2Y, end: 7Y, every: 1Y}, floating: {start: 2Y, end: 7Y, every: 6M}}
  - {id: usd_7y, type: swap, netting_set: bank, currency: USD, side: payer, notional: 10_000_000,
     fixed_rate: 3.85%, fixed: {end: 7Y, every: 6M}, floating: {end: 7Y, every: 3M}}
  - {id: eur_cap, type: cap, netting_set: bank, currency: EUR, notional: 10_000_000, strike: 3%,
     periods: {end: 5Y, every: 6M}}

  # A fund that trades equity options, and posts collateral above a threshold.
  - {id: acme_call, type: european, netting_set: fund, underlying: ACME, option: call, strike: 105,
     expiry: 3Y, model: equity, quantity: 20_000}
  - {id: acme_asian, type: asian, netting_set: fund, underlying: ACME, option: put, strike: 100,
     fixings: {end: 2Y, every: 3M}, model: equity, quantity: 30_000}
  - {id: acme_barrier, type: barrier, netting_set: fund, underlying: ACME, option: call, strike: 100,
     kind: up_and_out, barrier: 150, expiry: 2Y, observations: {end: 2Y, every: 3M}, model: equity,
     quantity: -15_000}
  - {id: usd_4y, type: swap, netting_set: fund, currency: USD, side: payer, notional: 5_000_000,
     fixed_rate: 3.75%, fixed: {end: 4Y, every: 6M}, floating: {end: 4Y, every: 3M}}

# Flows go unpaid in a margin period. Paid ones cause spikes, which quarterly dates cannot resolve.
netting_sets:
  corporate:
    counterparty: {hazard_rate: 2.5%, recovery: 40%}
  bank:
    counterparty: {hazard_rate: 0.8%, recovery: 40%}
    collateral: {threshold: 0, minimum_transfer: 10_000, margin_period: 14D, flows: unpaid}
  fund:
    counterparty: {hazard_rate: 4%, recovery: 25%}
    collateral: {threshold: 250_000, minimum_transfer: 25_000, margin_period: 14D, flows: unpaid}

own_credit: {hazard_rate: 1%, recovery: 40%}
funding: {borrow_spread: 0.5%, lend_spread: 0.2%}

report:
  sensitivities:
    - market.curves.EUR.zero_rates
    - market.curves.USD.zero_rates
    - netting_sets.corporate.counterparty.hazard_rate
    - netting_sets.bank.counterparty.hazard_rate
    - netting_sets.fund.counterparty.hazard_rate
  sensitivities_of: [cva]
  sensitivity_errors: true  # false leaves out eight of the nine reverse passes
