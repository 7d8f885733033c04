"""What a fit returns: the model, what can be computed from it, and its storage.

Users hold a `FitResult` or a `Clustering`, whose private fields belong to this package. The
commands, the report and the estimators go through `clustering.view_of`, which gives a `View`.
"""
