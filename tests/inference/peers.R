# Writes peers.csv: Rscript peers.R grunfeld.csv, with statsmodels' file of that name.
library(sandwich)
data(PetersenCL)
grunfeld <- transform(read.csv(commandArgs(TRUE)[1]), w = 1 + year %% 3)
exact <- glm.control(epsilon = 1e-14)
fits <- list(
  grunfeld = lm(invest ~ value + capital, grunfeld),
  weighted = lm(invest ~ value + capital, grunfeld, weights = w),
  effects = lm(invest ~ value + capital + factor(firm) + factor(year), grunfeld),
  petersen = lm(y ~ x, PetersenCL),
  logistic = glm(y > 0 ~ x, binomial, PetersenCL, control = exact),
  poisson = glm(floor(abs(y)) ~ x, poisson, PetersenCL, control = exact)
)
rows <- list()
for (case in names(fits)) {
  fit <- fits[[case]]
  data <- if ("x" %in% names(coef(fit))) PetersenCL else grunfeld
  shown <- intersect(names(coef(fit)), c("x", "value", "capital"))
  keep <- function(covariance, groups, V, df = NA) {
    rows[[length(rows) + 1]] <<- data.frame(
      case, covariance, groups, name = shown, error = sqrt(diag(as.matrix(V))[shown]), df
    )
  }
  keep("classical", "", vcov(fit))
  for (type in c("HC1", "HC2", "HC3")) keep(tolower(type), "", vcovHC(fit, type))
  # clubSandwich is given the least-squares problem that the weights or the likelihood leave.
  root <- sqrt(if (is.null(fit$weights)) 1 else fit$weights)
  X <- model.matrix(fit) * root
  working <- lm(I(root * residuals(fit, "working")) ~ 0 + X)
  names(working$coefficients) <- colnames(X)
  for (by in c("firm", "year")) {
    keep("cr1", by, vcovCL(fit, data[[by]], type = "HC1"), length(unique(data[[by]])) - 1)
    for (type in if (case == "effects") "CR2" else c("CR2", "CR3")) {
      V <- clubSandwich::vcovCR(working, data[[by]], type)
      tests <- clubSandwich::coef_test(working, V, "Satterthwaite")
      dimnames(V) <- list(colnames(X), colnames(X))
      keep(tolower(type), by, V, tests$df_Satt[match(shown, colnames(X))])
    }
  }
  keep("cr1", "firm year", vcovCL(fit, data[c("firm", "year")], type = "HC1", multi0 = FALSE))
}
write.csv(do.call(rbind, rows), "peers.csv", row.names = FALSE, quote = FALSE, na = "")
