"""The stationary regime with no truncation, from a structure that is found in the declaration.

`repeating` is the matrix-analytic method, for one level with finitely many phases, and `product` is for
networks in product form. Both are a `DerivedRegime`, and both keep a distribution as a `LevelDistribution`.
"""
