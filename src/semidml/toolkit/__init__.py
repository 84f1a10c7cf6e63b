"""What the default learners and the Riesz learners are built from. Each part serves any loss."""
