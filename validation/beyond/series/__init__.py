"""The accuracy of forecasts of series."""
