"""The blocked estimators: weighted means within blocks, pooled for each subgroup and arm.

Words used throughout:

- A *stratum* is a block's members of one subgroup.
- A *cell* is a stratum's people in one arm. Cells are numbered `arms * stratum + arm`.
- A *unit* is what was randomized: a person or a cluster.
- A *subcluster* is a unit's members of one subgroup. With no clusters, each person is one.
- The pooled *means* are numbered `arms * subgroup + arm`.
"""
