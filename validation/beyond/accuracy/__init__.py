"""The accuracy of predictions on tables."""
