# Prints the seconds that metafor takes for one Rao-Yu AR(1) fit, and its rho.
suppressMessages(library(metafor))
panel <- read.csv(commandArgs(TRUE)[1])
took <- system.time(
  fit <- rma.mv(estimate, variance, mods = ~x, data = panel,
                random = list(~ 1 | area, ~ period | area), struct = "AR")
)
cat(took[["elapsed"]], fit$rho)
