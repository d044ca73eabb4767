"""What each `vrpopt` command does."""
