"""Wide-area links between the hosts of `bbext_lab.namespaces`, for kernels without netem."""
