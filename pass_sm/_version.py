# Results folders are keyed on this: raise it whenever a seed's numbers change.
__version__ = "2.0.0"
