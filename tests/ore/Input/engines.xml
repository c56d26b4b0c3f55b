<PricingEngines>
  <Product type="Swap">
    <Model>DiscountedCashflows</Model><ModelParameters></ModelParameters>
    <Engine>DiscountingSwapEngine</Engine><EngineParameters></EngineParameters>
  </Product>
  <Product type="CrossCurrencySwap">
    <Model>DiscountedCashflows</Model><ModelParameters></ModelParameters>
    <Engine>DiscountingCrossCurrencySwapEngine</Engine><EngineParameters></EngineParameters>
  </Product>
  <Product type="FxForward">
    <Model>DiscountedCashflows</Model><ModelParameters></ModelParameters>
    <Engine>DiscountingFxForwardEngine</Engine><EngineParameters></EngineParameters>
  </Product>
  <Product type="EquityForward">
    <Model>DiscountedCashflows</Model><ModelParameters></ModelParameters>
    <Engine>DiscountingEquityForwardEngine</Engine><EngineParameters></EngineParameters>
  </Product>
  <Product type="FxOption">
    <Model>GarmanKohlhagen</Model><ModelParameters></ModelParameters>
    <Engine>AnalyticEuropeanEngine</Engine><EngineParameters></EngineParameters>
  </Product>
  <Product type="EquityOption">
    <Model>BlackScholesMerton</Model><ModelParameters></ModelParameters>
    <Engine>AnalyticEuropeanEngine</Engine><EngineParameters></EngineParameters>
  </Product>
  <Product type="EquityOptionAmerican">
    <Model>BlackScholesMerton</Model><ModelParameters></ModelParameters>
    <Engine>FdBlackScholesVanillaEngine</Engine><EngineParameters>
    <Parameter name="Scheme">Douglas</Parameter>
    <Parameter name="TimeGridPerYear">400</Parameter>
    <Parameter name="XGrid">400</Parameter>
    <Parameter name="DampingSteps">0</Parameter>
    </EngineParameters>
  </Product>
  <Product type="FxDigitalOption">
    <Model>GarmanKohlhagen</Model><ModelParameters></ModelParameters>
    <Engine>AnalyticEuropeanEngine</Engine><EngineParameters></EngineParameters>
  </Product>
  <Product type="FxDigitalOptionEuropeanCS">
    <Model>GarmanKohlhagen</Model><ModelParameters></ModelParameters>
    <Engine>AnalyticCashSettledEuropeanEngine</Engine><EngineParameters></EngineParameters>
  </Product>
  <Product type="EquityDigitalOption">
    <Model>BlackScholesMerton</Model><ModelParameters></ModelParameters>
    <Engine>AnalyticEuropeanEngine</Engine><EngineParameters></EngineParameters>
  </Product>
  <Product type="FxBarrierOption">
    <Model>GarmanKohlhagen</Model><ModelParameters></ModelParameters>
    <Engine>AnalyticBarrierEngine</Engine><EngineParameters></EngineParameters>
  </Product>
  <Product type="FxDoubleBarrierOption">
    <Model>GarmanKohlhagen</Model><ModelParameters></ModelParameters>
    <Engine>AnalyticDoubleBarrierEngine</Engine><EngineParameters></EngineParameters>
  </Product>
  <Product type="FxTouchOption">
    <Model>GarmanKohlhagen</Model><ModelParameters></ModelParameters>
    <Engine>AnalyticDigitalAmericanEngine</Engine><EngineParameters></EngineParameters>
  </Product>
  <Product type="FxDoubleTouchOption">
    <Model>GarmanKohlhagen</Model><ModelParameters></ModelParameters>
    <Engine>AnalyticDoubleBarrierBinaryEngine</Engine><EngineParameters></EngineParameters>
  </Product>
  <Product type="EquityAsianOptionArithmeticPrice">
    <Model>ScriptedTrade</Model><ModelParameters></ModelParameters>
    <Engine>ScriptedTrade</Engine><EngineParameters></EngineParameters>
  </Product>
  <Product type="ScriptedTrade">
    <Model>Generic</Model><ModelParameters>
    <Parameter name="Model">BlackScholes</Parameter>
    <Parameter name="InfModelType">DK</Parameter>
    <Parameter name="BaseCcy">EUR</Parameter>
    <Parameter name="EnforceBaseCcy">false</Parameter>
    <Parameter name="FullDynamicIr">false</Parameter>
    <Parameter name="FullDynamicFx">false</Parameter>
    <Parameter name="GridCoarsening"></Parameter>
    <Parameter name="Calibration">ATM</Parameter>
    </ModelParameters>
    <Engine>Generic</Engine><EngineParameters>
    <Parameter name="Engine">MC</Parameter>
    <Parameter name="Samples">200000</Parameter>
    <Parameter name="RegressionOrder">2</Parameter>
    <Parameter name="TimeStepsPerYear">24</Parameter>
    <Parameter name="Interactive">false</Parameter>
    <Parameter name="BootstrapTolerance">0.1</Parameter>
    </EngineParameters>
  </Product>
  <Product type="CapFloor">
    <Model>IborCapModel</Model><ModelParameters></ModelParameters>
    <Engine>IborCapEngine</Engine><EngineParameters></EngineParameters>
  </Product>
  <Product type="CapFlooredIborLeg">
    <Model>BlackOrBachelier</Model><ModelParameters></ModelParameters>
    <Engine>BlackIborCouponPricer</Engine><EngineParameters></EngineParameters>
  </Product>
  <Product type="EuropeanSwaption">
    <Model>BlackBachelier</Model><ModelParameters></ModelParameters>
    <Engine>BlackBachelierSwaptionEngine</Engine><EngineParameters></EngineParameters>
  </Product>
  <Product type="BermudanSwaption">
    <Model>LGM</Model><ModelParameters>
    <Parameter name="Calibration">Bootstrap</Parameter>
    <Parameter name="CalibrationStrategy">CoterminalATM</Parameter>
    <Parameter name="Reversion">0.02</Parameter>
    <Parameter name="ReversionType">HullWhite</Parameter>
    <Parameter name="Volatility">0.01</Parameter>
    <Parameter name="VolatilityType">Hagan</Parameter>
    <Parameter name="Tolerance">0.0001</Parameter>
    </ModelParameters>
    <Engine>Grid</Engine><EngineParameters>
    <Parameter name="sy">5</Parameter>
    <Parameter name="ny">30</Parameter>
    <Parameter name="sx">5</Parameter>
    <Parameter name="nx">30</Parameter>
    </EngineParameters>
  </Product>
</PricingEngines>
