"""Users' functions and scikit-learn models as estimators."""
