"""Clusters made of components. A neighbour graph of the sample says which belong together.

search.py   the fit beneath the clusters
embedding.py  rows as points, with a fair distance for categories
graph.py    the graph, and groups of rows in it
tree.py     the order in which components join, and the number of clusters
"""
