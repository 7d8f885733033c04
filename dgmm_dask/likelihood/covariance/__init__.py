"""The kinds of covariance. `base.Covariance` says what EM needs of one.

ppca.PPCA                        V V^T + s I        O(d R) for a row and a component
factor_analyser.FactorAnalyser   V V^T + diag(s)    O(d R)
full.Full                        any                O(d^2)
"""
