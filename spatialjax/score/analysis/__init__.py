"""What follows a fit: outputs by date, bands, forecasts and tests."""
