"""From batches to numbers: checks, missing values, indicators and the codes of labels."""
