# Usage: Rscript surveys.R data NAME, which prints one of the survey package's data sets as CSV; or
# Rscript surveys.R mean rows.csv LONELY, which prints the weighted mean of `value` in the rows where `inside` is 1,
# its standard error, and their degrees of freedom.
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
  domain <- subset(design, inside == 1)
  fit <- svymean(~value, domain)
  cat(sprintf("%.17g %.17g %d", coef(fit), SE(fit), degf(domain)))
}
