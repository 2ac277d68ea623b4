"""The life cycle of an optimizer that ends by itself, and the check of its ending."""
