"""Mutation testing: whether the tests notice a wrong formula."""
