# The R side of speed.py: Rscript speed.R TASK INPUT.csv OUTPUT.csv. Prints the seconds that the fitting took.
suppressPackageStartupMessages(library(SuperLearner))
arguments <- commandArgs(trailingOnly = TRUE)
task <- arguments[1]
table <- read.csv(arguments[2])
covariates <- table[startsWith(names(table), "x")]
outcomes <- names(table)[startsWith(names(table), "f")]
linear <- c("SL.mean", "SL.glm", "SL.glm.interaction", "SL.step")
set.seed(0)

ensemble <- function(y, train, test, learners, family) {
  inner <- unname(split(seq_len(sum(train)), table$split[train]))
  SuperLearner(
    y[train], covariates[train, , drop = FALSE], newX = covariates[test, , drop = FALSE],
    family = family, SL.library = learners, cvControl = list(V = length(inner), validRows = inner)
  )
}

# Each outcome is missing outside its arm. The inner folds are the other outer folds.
cross_fitted <- function(name) {
  y <- table[[name]]
  held_out <- matrix(NA, nrow(table), 2, dimnames = list(NULL, paste0(c("ensemble_", "net_"), name)))
  for (fold in unique(table$split)) {
    test <- table$split == fold
    fit <- ensemble(y, !test & !is.na(y), test, c(linear, "SL.nnet"), gaussian())
    held_out[test, ] <- cbind(fit$SL.predict, fit$library.predict[, "SL.nnet_All"])
  }
  held_out
}

if (task == "curve") {
  seconds <- system.time(result <- do.call(cbind, lapply(outcomes, cross_fitted)))[["elapsed"]]
} else {
  train <- !is.na(table$f)
  times <- numeric(7)
  for (i in seq_along(times)) {
    times[i] <- system.time(fit <- ensemble(table$f, train, !train, linear, get(task)()))[["elapsed"]]
  }
  seconds <- median(times)
  result <- data.frame(ensemble = as.vector(fit$SL.predict))
}
write.csv(result, arguments[3], row.names = FALSE)
cat(seconds)
