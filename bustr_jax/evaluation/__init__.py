"""Score models on held-out days, and decide which one to use. One evaluation serves every model."""
