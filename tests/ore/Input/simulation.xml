<Simulation>
  <Parameters>
      <Grid>20,3M</Grid>
      <Calendar>EUR,USD</Calendar>
      <Sequence>SobolBrownianBridge</Sequence>
      <Scenario>Simple</Scenario>
      <Seed>7</Seed>
      <Samples>4096</Samples>
  </Parameters>
  <CrossAssetModel>
    <DomesticCcy>EUR</DomesticCcy>
    <Currencies><Currency>EUR</Currency><Currency>USD</Currency></Currencies>
    <BootstrapTolerance>0.0001</BootstrapTolerance>
    <Measure>BA</Measure>
    <Discretization>Euler</Discretization>
    <InterestRateModels>
      <LGM key="EUR">
        <CalibrationType>Bootstrap</CalibrationType>
        <Volatility>
          <Calibrate>Y</Calibrate><VolatilityType>Hagan</VolatilityType><ParamType>Piecewise</ParamType>
          <TimeGrid>1.0</TimeGrid><InitialValue>0.008, 0.01</InitialValue>
        </Volatility>
        <Reversion>
          <Calibrate>N</Calibrate><ReversionType>HullWhite</ReversionType><ParamType>Constant</ParamType>
          <TimeGrid></TimeGrid><InitialValue>0.04</InitialValue>
        </Reversion>
        <CalibrationSwaptions><Expiries>1Y, 2Y, 4Y</Expiries><Terms>4Y, 3Y, 1Y</Terms><Strikes></Strikes></CalibrationSwaptions>
        <ParameterTransformation><ShiftHorizon>0</ShiftHorizon><Scaling>1</Scaling></ParameterTransformation>
      </LGM>
      <LGM key="default">
        <CalibrationType>None</CalibrationType>
        <Volatility>
          <Calibrate>N</Calibrate><VolatilityType>Hagan</VolatilityType><ParamType>Piecewise</ParamType>
          <TimeGrid>1.0</TimeGrid><InitialValue>0.008, 0.01</InitialValue>
        </Volatility>
        <Reversion>
          <Calibrate>N</Calibrate><ReversionType>HullWhite</ReversionType><ParamType>Constant</ParamType>
          <TimeGrid></TimeGrid><InitialValue>0.04</InitialValue>
        </Reversion>
        <CalibrationSwaptions><Expiries>1Y, 2Y, 4Y</Expiries><Terms>4Y, 3Y, 1Y</Terms><Strikes></Strikes></CalibrationSwaptions>
        <ParameterTransformation><ShiftHorizon>0</ShiftHorizon><Scaling>1</Scaling></ParameterTransformation>
      </LGM>
    </InterestRateModels>
    <ForeignExchangeModels>
      <CrossCcyLGM foreignCcy="default">
        <DomesticCcy>EUR</DomesticCcy>
        <CalibrationType>Bootstrap</CalibrationType>
        <Sigma><Calibrate>Y</Calibrate><ParamType>Piecewise</ParamType><TimeGrid></TimeGrid><InitialValue>0.1</InitialValue></Sigma>
        <CalibrationOptions><Expiries>1Y, 2Y</Expiries><Strikes></Strikes></CalibrationOptions>
      </CrossCcyLGM>
    </ForeignExchangeModels>
    <EquityModels>
      <CrossAssetLGM name="default">
        <Currency>USD</Currency>
        <CalibrationType>Bootstrap</CalibrationType>
        <Sigma><Calibrate>Y</Calibrate><ParamType>Piecewise</ParamType><TimeGrid></TimeGrid><InitialValue>0.2</InitialValue></Sigma>
        <CalibrationOptions><Expiries>1Y, 2Y</Expiries><Strikes></Strikes></CalibrationOptions>
      </CrossAssetLGM>
    </EquityModels>
    <InstantaneousCorrelations>
      <Correlation factor1="IR:EUR" factor2="IR:USD">0.5</Correlation>
      <Correlation factor1="IR:EUR" factor2="FX:USDEUR">0.4</Correlation>
      <Correlation factor1="IR:USD" factor2="FX:USDEUR">-0.2</Correlation>
    </InstantaneousCorrelations>
  </CrossAssetModel>
  <Market>
    <BaseCurrency>EUR</BaseCurrency>
    <Currencies><Currency>EUR</Currency><Currency>USD</Currency></Currencies>
    <YieldCurves>
      <Configuration><Tenors>3M,6M,9M,12M,15M,18M,21M,24M,27M,30M,33M,36M,39M,42M,45M,48M,51M,54M,57M,60M,63M,66M,69M,72M,75M,78M,81M,84M,87M,90M</Tenors><Interpolation>LogLinear</Interpolation><Extrapolation>Y</Extrapolation></Configuration>
    </YieldCurves>
    <Indices><Index>EUR-ESTER</Index><Index>EUR-EURIBOR-3M</Index><Index>EUR-EURIBOR-6M</Index><Index>USD-SOFR</Index></Indices>
    <AggregationScenarioDataCurrencies><Currency>EUR</Currency><Currency>USD</Currency></AggregationScenarioDataCurrencies>
    <AggregationScenarioDataIndices><Index>EUR-ESTER</Index></AggregationScenarioDataIndices>
  </Market>
</Simulation>
