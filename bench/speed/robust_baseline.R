# Rscript robust_baseline.R DATA huber|median pairs|residual RESAMPLES CORES
# Prints the seconds that a bootstrap loop takes. DATA holds y and then the columns of X.
arguments <- commandArgs(trailingOnly = TRUE)
data <- as.matrix(read.table(arguments[1]))
x <- cbind(1, data[, -1])
y <- data[, 1]
fit <- switch(arguments[2],
  huber = function(x, y) suppressWarnings(MASS::rlm(x, y)$coefficients),
  median = function(x, y) quantreg::rq.fit(x, y, method = "fn")$coefficients
)
fitted <- drop(x %*% fit(x, y))
one <- function(b) {
  rows <- sample.int(nrow(x), replace = TRUE)
  if (arguments[3] == "pairs") fit(x[rows, ], y[rows]) else fit(x, fitted + (y - fitted)[rows])
}
cores <- as.integer(arguments[5])
took <- system.time(fits <- parallel::mclapply(seq_len(as.integer(arguments[4])), one, mc.cores = cores))
stopifnot(all(vapply(fits, is.numeric, TRUE)))
cat(took[["elapsed"]])
