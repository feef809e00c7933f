"""The evaluation of Section VI of the paper, run again. Start at `experiments`."""
