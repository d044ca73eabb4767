"""What the experiments share: runs and their cache, scores, tables and figures."""
