"""Many variants of a model fitted together, on cores, a GPU or a cluster."""
