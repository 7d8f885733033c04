"""The kinds of covariance. `base.Covariance` says what EM needs of one. Any of them may be tied.

ppca.PPCA                        V V^T + s I        O(d R) for a row and a component
proportional.Proportional        V V^T + s D        O(d R); one diagonal D for all components
factor_analyser.FactorAnalyser   V V^T + diag(s)    O(d R)
full.Full                        any                O(d^2)
"""
