"""One call for the best forecast: hinges, stacked with the linear methods that suit the data."""
