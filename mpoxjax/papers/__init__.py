"""Each paper's figures and printed numbers, made again."""
