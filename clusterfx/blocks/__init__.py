"""The blocked estimators: weighted means within blocks, pooled for each subgroup and arm.

Words used throughout. A *stratum* is a block's part of a subgroup, and a *cell* a stratum's part
of an arm, numbered `arms * stratum + arm`. A *unit* is what was randomized, a person or a cluster,
and a *piece* is a unit's part of a subgroup. The pooled *means* are numbered
`arms * subgroup + arm`.
"""
