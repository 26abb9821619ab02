"""What a fit returns: estimates, notes, forecasts and pictures."""
