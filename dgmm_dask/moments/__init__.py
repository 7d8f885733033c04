"""The moment objective, without a single moment tensor.

With M_k the model's k-th moment tensor and y_n the rows, the estimator minimises

    Q = sum_k w_k |M_k - mean_n y_n^(x)k|^2 = sum_k w_k (alpha_k - 2 mean_n beta_kn) + constant

over orders k = 1..L, where

    alpha_k     = <M_k, M_k>          needs no rows                          (`alpha`)
    beta_kn     = <M_k, y_n^(x)k>     is a short recurrence for each row     (`beta`)
    gamma_knn'  = (y_n . y_n')^k      enters only the moment weights w_k     (`nystrom`, `weights`)

Throughout, K counts components, R is the largest rank, d the dimension and L the highest order.
The method is that of Zhang, Mickelin, Xu and Singer, arXiv:2507.20459.
"""
