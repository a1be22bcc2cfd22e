"""Classes and period of a graph; stability of an untruncated model."""
