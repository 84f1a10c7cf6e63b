# Usage: Rscript subsamples.R rows.csv treatment covariate... Only the case-cohort sample has h.
# Prints, as CSV, the AIPW risk difference with logistic models, and its two-phase standard error.
# The weights are raked to the pseudo-outcome under an imputed h, as Breslow and others (2009) do for influence functions.
suppressMessages(library(survey))
arguments <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(arguments[1])
treatment <- arguments[2]
covariates <- sub("stage", "factor(stage)", arguments[-(1:2)])
rows$graded <- !is.na(rows$h)
two_phase <- function() twophase(id = list(~1, ~1), strata = list(NULL, ~y), subset = ~graded, data = rows)

outcome <- svyglm(reformulate(paste(treatment, "*", covariates), "y"), design = two_phase(), family = quasibinomial)
propensity <- svyglm(reformulate(covariates, treatment), design = two_phase(), family = quasibinomial)
predicted <- function(model, data) plogis(drop(model.matrix(delete.response(terms(model)), data) %*% coef(model)))
pseudo_outcome <- function(h) {
  data <- rows
  data$h <- h
  d <- data[[treatment]]
  e <- predicted(propensity, data)
  risk <- sapply(0:1, function(arm) predicted(outcome, replace(data, treatment, arm)))
  risk[, 2] - risk[, 1] + d / e * (data$y - risk[, 2]) - (1 - d) / (1 - e) * (data$y - risk[, 1])
}

imputation <- glm(h ~ local * y + factor(stage) + age + study, data = rows, family = binomial)
probability <- predict(imputation, rows, type = "response")
rows$imputed <- probability * pseudo_outcome(1) + (1 - probability) * pseudo_outcome(0)
rows$score <- ifelse(rows$h == 1, pseudo_outcome(1), pseudo_outcome(0))
raked <- calibrate(two_phase(), phase = 2, calfun = "raking", formula = ~ imputed + factor(y))
difference <- svymean(~score, raked)
write.csv(data.frame(coef = coef(difference)[[1]], se = SE(difference)[[1]]), row.names = FALSE)
