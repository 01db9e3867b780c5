"""Running workflows: plugins, cache policy, locks and progress."""
