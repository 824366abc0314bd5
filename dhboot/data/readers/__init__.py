"""One reader for each kind of table. All give the same batches of numbers and labels."""
