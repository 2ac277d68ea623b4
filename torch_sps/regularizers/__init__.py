"""Regularizer groups: which operator acts on which tensor, whole or sharded, and its dual."""
