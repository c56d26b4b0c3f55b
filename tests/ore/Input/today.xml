<TodaysMarket>
  <Configuration id="default"><DiscountingCurvesId>default</DiscountingCurvesId></Configuration>
  <Configuration id="domestic"><DiscountingCurvesId>domestic</DiscountingCurvesId></Configuration>
  <DiscountingCurves id="default">
    <DiscountingCurve currency="EUR">Yield/EUR/ESTR</DiscountingCurve>
    <DiscountingCurve currency="USD">Yield/USD/USD-IN-EUR</DiscountingCurve>
    <DiscountingCurve currency="GBP">Yield/GBP/GBP</DiscountingCurve>
  </DiscountingCurves>
  <DiscountingCurves id="domestic">
    <DiscountingCurve currency="EUR">Yield/EUR/ESTR</DiscountingCurve>
    <DiscountingCurve currency="USD">Yield/USD/SOFR</DiscountingCurve>
    <DiscountingCurve currency="GBP">Yield/GBP/GBP</DiscountingCurve>
  </DiscountingCurves>
  <YieldCurves id="default">
    <YieldCurve name="BORROW">Yield/EUR/BORROW</YieldCurve>
  </YieldCurves>
  <IndexForwardingCurves id="default">
    <Index name="EUR-ESTER">Yield/EUR/ESTR</Index>
    <Index name="EUR-EURIBOR-1M">Yield/EUR/E1M</Index>
    <Index name="EUR-EURIBOR-3M">Yield/EUR/E3M</Index>
    <Index name="EUR-EURIBOR-6M">Yield/EUR/E6M</Index>
    <Index name="USD-SOFR">Yield/USD/SOFR</Index>
    <Index name="GBP-OWN">Yield/GBP/GBP</Index>
  </IndexForwardingCurves>
  <SwapIndexCurves id="default">
    <SwapIndex name="EUR-CMS-1Y"><Discounting>EUR-ESTER</Discounting></SwapIndex>
    <SwapIndex name="EUR-CMS-10Y"><Discounting>EUR-ESTER</Discounting></SwapIndex>
  </SwapIndexCurves>
  <FxSpots id="default">
    <FxSpot pair="EURUSD">FX/EUR/USD</FxSpot>
    <FxSpot pair="EURGBP">FX/EUR/GBP</FxSpot>
  </FxSpots>
  <FxVolatilities id="default">
    <FxVolatility pair="EURUSD">FXVolatility/EUR/USD/EURUSD</FxVolatility>
    <FxVolatility pair="EURGBP">FXVolatility/EUR/GBP/EURGBP</FxVolatility>
  </FxVolatilities>
  <SwaptionVolatilities id="default">
    <SwaptionVolatility key="EUR">SwaptionVolatility/EUR/EUR</SwaptionVolatility>
    <SwaptionVolatility key="USD">SwaptionVolatility/EUR/EUR</SwaptionVolatility>
  </SwaptionVolatilities>
  <CapFloorVolatilities id="default">
    <CapFloorVolatility key="EUR">CapFloorVolatility/EUR/EUR</CapFloorVolatility>
  </CapFloorVolatilities>
  <DefaultCurves id="default">
    <DefaultCurve name="THEM">Default/EUR/THEM</DefaultCurve>
    <DefaultCurve name="US">Default/EUR/US</DefaultCurve>
  </DefaultCurves>
  <EquityCurves id="default">
    <EquityCurve name="ACME">Equity/USD/ACME</EquityCurve>
  </EquityCurves>
  <EquityVolatilities id="default">
    <EquityVolatility name="ACME">EquityVolatility/USD/ACME</EquityVolatility>
  </EquityVolatilities>
</TodaysMarket>
