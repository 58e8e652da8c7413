"""What a learner keeps: model files, the store, and transitions in memory."""
