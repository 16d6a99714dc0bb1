# Prints the seconds that nlme takes to fit each group of a file: group, district, x, y.
suppressMessages(library(nlme))
groups <- split(units <- read.csv(commandArgs(TRUE)[1]), units$group)
fit <- function(rows) try(lme(y ~ x, random = ~ 1 | district, weights = varFixed(~x), data = rows), silent = TRUE)
invisible(fit(groups[[1]]))
cat(replicate(as.integer(commandArgs(TRUE)[2]), system.time(lapply(groups, fit))[["elapsed"]]))
