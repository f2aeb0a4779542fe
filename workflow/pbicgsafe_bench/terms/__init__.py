"""The terms that all layers share: the methods, the systems that are solved, and the outcomes of a run."""
