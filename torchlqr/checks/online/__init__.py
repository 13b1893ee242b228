"""The evidence on a gain that is learned online, gathered a little at each sample."""
