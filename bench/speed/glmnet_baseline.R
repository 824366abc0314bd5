# The lasso fits of a bootstrapped de-sparsified lasso, by glmnet: a 10-fold path for each column
# and for y, then one fit for each replicate and each null replicate. The corrections are left out.
#
#   Rscript glmnet_baseline.R FILE ROWS COLUMNS RESAMPLES RETUNE CORES MOST
#
# FILE holds X and then y as doubles, column by column. Of each kind of path at most MOST are run,
# evenly spaced, and their time is scaled up. Prints the seconds.

suppressMessages(library(glmnet))
library(parallel)

arguments <- commandArgs(trailingOnly = TRUE)
numbers <- as.list(setNames(as.integer(arguments[-1]), c("n", "p", "B", "retune", "cores", "most")))
values <- with(numbers, matrix(readBin(arguments[1], "double", n * (p + 1)), n))
X <- scale(values[, seq_len(numbers$p)])
y <- values[, numbers$p + 1]

seconds <- function(count, work, most = count) {
  chosen <- round(seq(1, count, length.out = min(count, most)))
  taken <- system.time(results <- mclapply(chosen, work, mc.cores = numbers$cores))[["elapsed"]]
  stopifnot(all(vapply(results, is.numeric, TRUE)))
  taken * count / length(chosen)
}

set.seed(1)
invisible(cv.glmnet(X, y))  # R compiles its functions on first use
first <- system.time(tuned <- cv.glmnet(X, y, nfolds = 10))[["elapsed"]]
fitted <- as.vector(predict(tuned, X, s = "lambda.1se"))

node <- function(j) cv.glmnet(X[, -j], X[, j], nfolds = 10)$cvm
replicate <- function(b) {
  response <- (y - fitted) * sample(c(-1, 1), numbers$n, replace = TRUE) + (b <= numbers$B) * fitted
  if (numbers$retune) {
    cv.glmnet(X, response, nfolds = 10)$lambda.1se
  } else {
    glmnet(X, response, lambda = tuned$lambda.1se)$a0
  }
}

fits <- 2 * numbers$B
replicates <- seconds(fits, replicate, if (numbers$retune) numbers$most else fits)
cat(first + seconds(numbers$p, node, numbers$most) + replicates, "\n")
