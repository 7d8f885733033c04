"""What a fit returns: the model, what can be computed from it, and its storage."""
