"""Differences in weighted means within blocks, pooled for each subgroup, with their variance."""
