# Usage: Rscript references.R rows.csv horizon. The rows have time, status, d and numeric covariates.
# Prints, as CSV, the AIPTW risks of both arms and their difference, with standard errors.
suppressMessages({library(riskRegression); library(survival); library(prodlim)})
arguments <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(arguments[1])
rows$d <- factor(rows$d)
x <- paste(setdiff(names(rows), c("time", "status", "d")), collapse = " + ")
hazard <- function(outcome) as.formula(paste(outcome, "~ d +", x))
event <- if (max(rows$status) > 1) {
  CSC(hazard("Hist(time, status)"), data = rows)
} else {
  coxph(hazard("Surv(time, status)"), data = rows, x = TRUE, y = TRUE)
}
fit <- ate(
  event,
  treatment = glm(as.formula(paste("d ~", x)), data = rows, family = binomial),
  censor = coxph(hazard("Surv(time, status == 0)"), data = rows, x = TRUE, y = TRUE),
  data = rows, times = as.numeric(arguments[2]), cause = 1, estimator = "AIPTW",
  known.nuisance = TRUE, verbose = FALSE
)
lines <- data.frame(
  coef = c(fit$meanRisk$estimate, fit$diffRisk$estimate),
  se = c(fit$meanRisk$se, fit$diffRisk$se)
)
write.csv(lines, row.names = FALSE)
