# Usage: Rscript surveys.R data NAME, which prints one of the survey package's data sets as CSV; or
# Rscript surveys.R mean rows.csv LONELY, which prints the weighted mean of `value` and its standard error.
suppressMessages(library(survey))
arguments <- commandArgs(trailingOnly = TRUE)
if (arguments[1] == "data") {
  data(api)
  data(nhanes)
  write.csv(get(arguments[2]), row.names = FALSE)
} else {
  options(survey.lonely.psu = arguments[3])
  rows <- read.csv(arguments[2])
  design <- svydesign(ids = ~unit, strata = ~stratum, weights = ~weight, nest = TRUE, data = rows)
  fit <- svymean(~value, design)
  cat(sprintf("%.17g %.17g", coef(fit), SE(fit)))
}
